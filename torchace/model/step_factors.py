"""How large a step each weight of a complete basis should take, in any network that holds such a basis."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..nn import SymmetricContraction

SMALLEST = 1e-3
"""A basis function counts as at least this large, relative to the median, so that rounding errors take no steps."""


@torch.no_grad()
def step_factors(network: nn.Module, run: Callable[[], None]) -> dict[nn.Parameter, Tensor]:
    """Return, for the weights of each `SymmetricContraction`, factors that make a step as large as its effect.

    Its basis functions differ in size by orders of magnitude, so no one learning rate would suit their weights.

    Args:
        network: Any module.
        run: Calls the network on the structures on which the basis functions are to be measured.
    """
    squares: dict[Any, list[Tensor]] = defaultdict(list)

    def measure(contraction: SymmetricContraction, arguments: tuple, options: dict[str, Any]) -> None:
        A = (arguments[0] if arguments else options["A"]).detach()
        for expansion in contraction.channels or contraction.expansions:
            squares[expansion].append(expansion.basis(A).square().mean((0, 2)))

    contractions = [module for module in network.modules() if isinstance(module, SymmetricContraction)]
    hooks = [contraction.register_forward_pre_hook(measure, with_kwargs=True) for contraction in contractions]
    try:
        with torch.enable_grad():  # Or an ACE would take its fused kernel, and not its modules.
            run()
    finally:
        for hook in hooks:
            hook.remove()

    factors = {}
    for expansion, parts in squares.items():
        sizes = torch.stack(parts).mean(0).sqrt().detach()
        if sizes.any():
            sizes = sizes.clamp(min=SMALLEST * float(sizes[sizes > 0].median()))
            factors[expansion.weight] = expansion.active / (sizes * expansion.functions**0.5)
    return factors
