"""The layer of a model with channels, for use in any network."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from ..basis.layers import single_layer_tables, starts_of
from ..graph import Graph, check_graph
from ..irreps import Irrep, format_irreps, parse_irreps
from .channel_layer import IDENTITY, ChannelLayer, bonds_of, degrees_of, in_whole_lanes, through_layers
from .elements import ElementModule, element_weights
from .harmonics import SphericalHarmonics
from .magnitudes import neighbour_sums
from .module import require_dtype
from .radial import RadialBasis


class Layer(ElementModule):
    """An expansion in the neighbours' features h, with learned one-particle functions. In each channel c:

        A_ic = Σ_j R_c(r_ji) [h_jc ⊗ Y_l(r̂_ji)] + h_ic        h'_ic = Σ_f w_fc(element of i) B_f(A_ic) + h_ic

    R_c is a learned mixture of the radial functions, and the B_f are all products of up to `order` factors. Linear maps
    mix the channels between these steps. Features go in and come out in e3nn's layout, so layers can be stacked, also
    with e3nn's modules between them. Each layer reaches one cutoff further.

    Args:
        elements: Chemical symbols. Their order defines the element indices.
        radial: The radial functions, such as `BesselBasis(8, cutoff=5.0)`. Several layers may share them.
        irreps_in: The irreps of the features that it takes, such as `"16x0e+16x1o"`.
        irreps_out: The irreps that it gives. The highest multiplicity here or in `irreps_in` is the number of channels.
        l_max: The highest l of a bond.
        order: The most factors in a product.
    """

    gain: Tensor
    slots_in: Tensor
    slots_out: Tensor
    defined_by = ("elements", "cutoff", "irreps_in", "irreps_out")

    def __init__(
        self,
        elements: Sequence[str],
        radial: RadialBasis,
        irreps_in: str,
        irreps_out: str,
        l_max: int = 2,
        order: int = 3,
    ) -> None:
        super().__init__(elements)
        if l_max < 0 or order < 1:
            raise ValueError(f"l_max is {l_max} and order is {order}; they must be at least 0 and 1")
        given, wanted = parse_irreps(irreps_in), parse_irreps(irreps_out)
        self.irreps_in, self.irreps_out = format_irreps(given), format_irreps(wanted)
        self.channels = max(*Counter(given).values(), *Counter(wanted).values())
        self.rows_in = sum(irrep.dim for irrep in set(given))
        tables = single_layer_tables(list(dict.fromkeys(given)), list(dict.fromkeys(wanted)), l_max, order)

        self.radial, self.harmonics = radial, SphericalHarmonics(degrees_of([tables]) - 1)
        self.identity = element_weights(None, len(elements), IDENTITY)
        self.layer = ChannelLayer(tables, radial.rows, self.harmonics.l_max + 1, self.channels, None)
        # The higher radial functions start out weaker, which keeps the first R smooth.
        gain = torch.arange(1.0, radial.rows + 1, dtype=torch.float64) ** -0.5
        gain = 0.5 * gain / (gain * neighbour_sums(radial).random.cpu()).norm()
        self.register_tables(gain=gain[:, None], slots_in=self._slots(given), slots_out=self._slots(wanted))

    @property
    def cutoff(self) -> float:
        """The longest range of the radial functions, in Å."""
        return self.radial.cutoff

    def _slots(self, irreps: Sequence[Irrep]) -> Tensor:
        """Return where each column of e3nn's layout is among (components, channels), flattened."""
        distinct = list(dict.fromkeys(irreps))
        seen = Counter[Irrep]()
        slots = []
        for irrep in irreps:
            first = starts_of(distinct)[distinct.index(irrep)]
            slots += [(first + m) * self.channels + seen[irrep] for m in range(irrep.dim)]
            seen[irrep] += 1
        return torch.tensor(slots)

    def forward(self, features: Tensor, graph: Graph) -> Tensor:
        """Return the new features h', as (atoms, dimension of `irreps_out`).

        Args:
            features: The features h, as (atoms, dimension of `irreps_in`), in the module's dtype.
            graph: The structures, with neighbour lists that reach at least as far as `cutoff`.
        """
        if self.backend != "export":
            check_graph(graph, self.cutoff)
            require_dtype("the features", features, self.gain.dtype)
            if features.shape != (expected := (len(graph.numbers), len(self.slots_in))):
                raise ValueError(f"the features have the shape {tuple(features.shape)}; {self.irreps_in} is {expected}")
        species = self.species(graph.numbers)
        h = features.new_zeros(features.shape[0], self.rows_in * self.channels).index_add(1, self.slots_in, features)
        h = h.unflatten(1, (self.rows_in, self.channels)).transpose(0, 1).contiguous()
        weights = self.layer.weights(self.gain, self.identity * IDENTITY**-0.5)
        bonds = bonds_of(self.radial, graph, species)
        h = through_layers([self.layer], self.harmonics, bonds, species, in_whole_lanes(h, self.backend), *weights)
        h = h[:, :, : self.channels]
        return h.transpose(0, 1).flatten(1).index_select(1, self.slots_out)

    def extra_repr(self) -> str:
        return f"{self.irreps_in} -> {self.irreps_out}, cutoff={self.cutoff}"
