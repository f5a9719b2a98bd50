"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each weight matrix's gradient covariances.

The two covariances are the Kronecker factors of the Gauss-Newton matrix, so collinear features do not slow it down.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchace.private_api.torch_internals import add_to_each_, scale_each_

REFRESH = 10
"""The eigenvectors are updated after this many steps."""


class SOAP(torch.optim.Optimizer):
    """An optimizer for matrices and stacks of them. Those of one shape take their step together.

    Args:
        parameters: Tensors of at least two axes.
        lr: The learning rate.
        weight_decay: The share of each weight that is lost in a step of unit size.
        betas: The decay of the mean gradient, and that of its mean square and its covariances.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, weight_decay: float, betas: tuple[float, float] = (0.9, 0.97)
    ) -> None:
        by_shape = defaultdict(list)
        for parameter in parameters:
            by_shape[parameter.shape[-2:], parameter.dtype].append(parameter)
        super().__init__(
            [{"params": group} for group in by_shape.values()], {"lr": lr, "weight_decay": weight_decay, "betas": betas}
        )

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the loss if a `closure` is given to compute it."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            weights = group["params"]
            stacks = [weight.view(-1, *weight.shape[-2:]) for weight in weights]
            G = torch.cat([weight.grad.view_as(stack) for weight, stack in zip(weights, stacks, strict=True)])
            direction = _direction(self.state[weights[0]], G, *group["betas"])
            scale_each_(stacks, 1 - group["lr"] * group["weight_decay"])
            add_to_each_(stacks, direction.split([len(stack) for stack in stacks]), -group["lr"])
        return loss


def _direction(state: dict[str, Any], G: Tensor, beta1: float, beta2: float) -> Tensor:
    """Update the moments of one stack of matrices with their gradients G, and return Adam's step for them."""
    if not state:
        state |= {"count": 0, "mean": torch.zeros_like(G), "square": torch.zeros_like(G)}
        for side, g in (("left", G), ("right", G.mT)):
            state[side] = g @ g.mT
            state[f"{side} basis"] = torch.linalg.eigh(state[side].double())[1].flip(2).to(G.dtype)
    state["count"] = count = state["count"] + 1
    U, V = state["left basis"], state["right basis"]
    rotated = U.mT @ G @ V
    state["mean"].lerp_(rotated, 1 - beta1)
    state["square"].lerp_(rotated.square(), 1 - beta2)
    scaled = state["mean"] / (state["square"] / (1 - beta2**count)).sqrt_().add_(1e-9)
    state["left"].baddbmm_(G, G.mT, beta=beta2, alpha=1 - beta2)
    state["right"].baddbmm_(G.mT, G, beta=beta2, alpha=1 - beta2)
    if count % REFRESH == 0:
        _refresh(state)
    return U @ scaled @ V.mT / (1 - beta1**count)


def _refresh(state: dict[str, Any]) -> None:
    """Take one step of orthogonal iteration for each basis, which the moments then follow."""
    for side, axis in (("left", 1), ("right", 2)):
        old = state[f"{side} basis"]
        image = state[side] @ old
        order = (old * image).sum(1).argsort(dim=1, descending=True, stable=True)
        image = image.take_along_dim(order[:, None], 2)
        largest = image.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        state[f"{side} basis"] = new = torch.linalg.qr(image / largest)[0]
        state["square"] = state["square"].take_along_dim(order.unsqueeze(3 - axis), axis)
        state["mean"] = new.mT @ old @ state["mean"] if axis == 1 else state["mean"] @ (old.mT @ new)
