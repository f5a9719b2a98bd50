"""The weights of the charges, as a linear function of parameters that have a unit Gaussian prior."""

from collections.abc import Sequence

import torch
from ase.data import atomic_numbers
from torch import Tensor

from torchace import ACE, Graph
from torchace.model.last_layer import LastLayer
from torchace.properties import ELECTRONEGATIVITY, OWN_CHARGE

from .shares import ChargeModel

_PAULING = """
    2.20 3.00
    0.98 1.57 2.04 2.55 3.04 3.44 3.98 3.00
    0.93 1.31 1.61 1.90 2.19 2.58 3.16 3.00
    0.82 1.00 1.36 1.54 1.63 1.66 1.55 1.83 1.88 1.91 1.90 1.65 1.81 2.01 2.18 2.55 2.96 3.00
    0.82 0.95 1.22 1.33 1.60 2.16 1.90 2.20 2.28 2.20 1.93 1.69 1.78 1.96 2.05 2.10 2.66 2.60
    0.79 0.89 1.10 1.12 1.13 1.14 1.13 1.17 1.20 1.20 1.10 1.22 1.23 1.24 1.25 1.10
    1.27 1.30 1.50 2.36 1.90 2.20 2.20 2.28 2.54 2.00 1.62 1.87 2.02 2.00 2.20 2.20
    0.70 0.90
"""
PAULING = [0.0, *map(float, _PAULING.split()), *[1.3] * 30]
"""Pauling's electronegativities by atomic number. They only give the start, and the sign that energies leave open."""

VOLTS, CHARGE = 3.0, 0.4
"""One unit of electronegativity starts as this χ, in V, and this constant charge, in e."""

SIZES = {ELECTRONEGATIVITY: 3.0, OWN_CHARGE: 0.2}
"""How much χ, in V, and c, in e, are expected to vary between the atoms of an element."""

FIXED_SIZE, SOFTNESS_SIZE, HARDNESS_SIZE = 0.5, 2.0, 1.0
"""How much Z, in e, and the logarithms of the softness and the hardness are expected to change."""


def electronegativities(model: ACE, species: Tensor) -> Tensor:
    """Return the electronegativity of each element, less the mean over atoms with these element indices."""
    values = torch.tensor([PAULING[atomic_numbers[symbol]] for symbol in model.elements], dtype=torch.float64)
    return values - values[species].mean()


class ChargeParameters:
    """The variables x of the fit of some charges. Zero stands for the model's present weights.

    Args:
        charges: The model whose weights they stand for.
        graphs: The training structures, on which the basis functions are measured.
        with_ions: Whether Z and c are among them. Without those, each molecule keeps the charge that it has.
        kept: Nothing is among them that structures of the model's first so many elements depend on.

    Attributes:
        tensors: The model's own weights, for which `values` gives new values.
        species: The element index of each training atom.
        is_free: The mask of the elements whose Z is among them.
    """

    def __init__(self, charges: ChargeModel, graphs: Sequence[Graph], with_ions: bool, kept: int = 0) -> None:
        model, rule = charges.model, charges.rule
        self.model = model
        self.species = torch.cat([model.atomic_base.species(graph.numbers) for graph in graphs])
        held = model.elements if model.config.formal_charges else model.config.fixed_charges or ()
        self.is_free = torch.tensor([with_ions and symbol not in held for symbol in model.elements])
        self.is_free[:kept] = False
        self.tensors: list[Tensor] = [rule.fixed, rule.log_softness, rule.log_hardness]
        self.scales = [
            FIXED_SIZE * self.is_free.double(),
            torch.full_like(rule.log_softness, SOFTNESS_SIZE * (rule.kind != "fixed")),
            torch.full_like(rule.log_hardness, HARDNESS_SIZE * (rule.kind == "equilibrated")),
        ]
        self.scales[1][:kept, :kept] = self.scales[2][:kept] = 0
        self.means: dict[int, Tensor] = {}
        for name, layer in charges.last_layers().items():
            if name == ELECTRONEGATIVITY or with_ions:
                self._add(layer, graphs)
        for means in self.means.values():  # Otherwise the constants would follow the other weights.
            means[:kept] = 0
        self.start = [tensor.detach().clone() for tensor in self.tensors]
        self.counts = [int(scale.count_nonzero()) for scale in self.scales]

    @torch.no_grad()
    def _add(self, layer: LastLayer, graphs: Sequence[Graph]) -> None:
        """Add the weights of χ or c, with a scale for each.

        Each order gets the same share of the variation, and its functions fall with the square of their degree.
        """
        name, (weight,), (free,) = layer.head, layer.weights, layer.free
        B = torch.cat([layer.basis(self.model.atomic_base(graph))[:, :, 0] for graph in graphs])
        products = layer.products()
        order = torch.tensor([len(product) for product in products])
        widths = torch.tensor([max(sum(f.n + f.l for f in product), 1) for product in products]).double() ** -2
        means, scales = torch.zeros_like(weight), torch.zeros_like(weight)
        for element in self.species.unique():
            own = B[self.species == element]
            means[element] = own.mean(0)
            squares = (own.var(0, correction=0) + 0.01 * means[element] ** 2) * widths**2
            norms = squares.new_zeros(int(order.max()) + 1).index_add(0, order, squares).sqrt()[order]
            scales[element] = torch.where(norms > 1e-6, SIZES[name] * widths / norms, 0.0)
        means[:, 0], scales[:, 0] = 0, SIZES[name] * (name == ELECTRONEGATIVITY)  # The constant of c is Z.
        self.means[len(self.tensors)] = means
        self.tensors.append(weight)
        self.scales.append(scales * free)

    def __len__(self) -> int:
        return sum(self.counts)

    def values(self, x: Tensor) -> list[Tensor]:
        """Return the values of the `tensors` for these x. The constants make up for the other functions' means."""
        found = []
        for index, (start, scale, part) in enumerate(zip(self.start, self.scales, x.split(self.counts), strict=True)):
            change = scale * torch.zeros_like(scale).masked_scatter(scale != 0, part)
            if index in self.means:
                constant = change[:, :1] - (change * self.means[index]).sum(1, keepdim=True)
                change = torch.cat([constant, change[:, 1:]], dim=1)
            found.append(start + change)
        return found

    @torch.no_grad()
    def assign(self, x: Tensor) -> None:
        """Give the model the weights for these x."""
        for tensor, value in zip(self.tensors, self.values(x), strict=True):
            tensor.copy_(value)

    def start_from_electronegativities(self) -> None:
        """Let zero stand for charges that follow the electronegativities. Without any, the energy has no slope."""
        values = electronegativities(self.model, self.species)
        has_flows, has_ions = len(self.start) > 3, bool(self.is_free.any())
        share = 0.5 if has_flows and has_ions else 1.0
        self.start[0] -= share * CHARGE * values * self.is_free
        if has_flows and not (self.model.config.formal_charges or self.model.config.fixed_charges):
            self.start[3][:, 0] = share * VOLTS * values
