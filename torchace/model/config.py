"""The options of a model."""

from dataclasses import dataclass, field, replace
from typing import Literal

from ase.data import chemical_symbols

from ..inputs import BUILT_IN_INPUTS, Input
from ..options.stated import RecordsStated
from ..properties import ELECTRONEGATIVITY, OWN_CHARGE, Property

__all__ = ["InputConfig", "ModelConfig"]

RESERVED = ("numbers", "positions", "cell", "pbc", "edge_index", "shifts", "batch", "strain")
"""The names of a structure's own data, which no input may have."""

PRESETS = {
    "linear": {"channels": 0},
    "small": {"channels": 16, "layers": 1, "layer_order": 3, "layer_radial": 8, "l_max": 3, "hidden_l": 1},
    "medium": {"channels": 32, "layers": 2, "layer_order": 3, "layer_radial": 8, "l_max": 2, "hidden_l": 1},
    "large": {"channels": 48, "layers": 2, "layer_order": 3, "layer_radial": 12, "l_max": 3, "hidden_l": 2},
}
"""The options of the layers that each named size stands for."""

LAYER_LIMITS = {
    "channels": (0, 512),
    "layers": (1, 6),
    "layer_order": (1, 4),
    "layer_radial": (1, 64),
    "l_max": (1, 5),
    "hidden_l": (0, 3),
}
"""The lowest and the highest value of each option of the layers."""

CHARGE_DEGREES = {4: (5.0, 4.0), 8: (4.0, 3.0), 200: (3.0,)}
"""The default `charge_degree`, by the most elements that it is for. Saved models depend on these."""


@dataclass(frozen=True)
class InputConfig(RecordsStated):
    """Something that the model depends on. Training chooses from the data whatever is left unset.

    Args:
        indices: Its indices with their symmetry, such as "", i or ij=ji. Fixed for the built-in inputs.
        per_atom: One value for each atom, instead of one for the structure. Fixed for the built-in inputs.
        axial: It gains an extra sign under inversion.
        time_odd: It changes sign under time reversal.
        elements: The elements that carry it. Its values on other atoms are ignored, and cost nothing.
        scale: Its typical size, by which it is divided.
        offsets: For a time-even scalar, each element's typical value, which is subtracted. For moments, each
            element's typical length, about which their dependence on the length is expanded.
        max_power: Its highest total power in a product of 0, 1, 2, ... neighbours; the last entry holds for all
            further orders. By default [4, 4, 2] for moments and [2] for the rest.
        max_degree: Lower degree limits for the products of 1, 2, ... neighbours that contain it. It is left out of
            the orders beyond this list.
        weight: The cost of one power of it in the degree.
        length_power: For moments, the highest power of the change of their squared length. If all have one length,
            training sets what the labels can determine: 1 with magnetic_forces, and otherwise 0.
    """

    indices: str | None = None
    per_atom: bool | None = None
    axial: bool = False
    time_odd: bool = False
    elements: tuple[str, ...] | None = None
    scale: float | None = None
    offsets: dict[str, float] | None = None
    max_power: tuple[int, ...] | None = None
    max_degree: tuple[float, ...] | None = None
    weight: float = 1.0
    length_power: int | None = None

    def __post_init__(self, _stated: object) -> None:
        if self.length_power is not None and self.length_power < 0:
            raise ValueError(f"length_power is {self.length_power}; it cannot be negative")
        if self.scale is not None and not 0 < self.scale < float("inf"):
            raise ValueError(f"scale is {self.scale}; it must be positive")
        if self.max_power is not None and not (1 <= max(self.max_power, default=0) <= 12 and min(self.max_power) >= 0):
            raise ValueError(f"max_power is {list(self.max_power)}; expected powers from 0 to 12, like [4, 4, 2]")
        if not self.weight >= 0:
            raise ValueError(f"weight is {self.weight}; it cannot be negative")


@dataclass(frozen=True)
class ModelConfig(RecordsStated):
    """The basis of a model. Training chooses from the data whatever is left unset.

    Args:
        elements: Chemical symbols, such as [H, O].
        cutoff: The range of the one-particle functions, in Å.
        pair_cutoffs: Other ranges for some pairs of elements, such as {H-H: 4.0}.
        radial: The radial functions. Here and below, converted marks a part that came from another code's file.
        r0: The length in the Chebyshev functions' distance transform, in Å, best near twice the shortest distance.
            One number, or one for each pair of elements.
        max_degree: The highest degree of a product of 1, 2, ... one-particle functions, such as [12, 12, 11]. Its
            length is the correlation order. The degree is the sum of n + l_weight * l over the factors.
        property_degrees: Another max_degree for some properties, such as {energy: [16, 14, 12, 10]}.
        l_weight: The cost of a unit of angular momentum in the degree.
        magnetism: How the model depends on the atoms' moments: as vectors with spin-orbit coupling, as vectors that
            rotate separately from the lattice (noncollinear), as signed numbers (collinear), or not at all.
        inputs: What else it depends on, by name: charges, total_charge, or any key of your own. Options for one of
            them, or for magmoms, are given like --model.inputs.magmoms.elements Fe. If it is unset, training
            adds total_charge where that varies.
        embedding: How an atom's energy follows from its densities: it is the only one (linear), or the first plus the
            square roots of the others (sqrt), or the first plus a small network of the others.
        densities: The number of linear expansions that a nonlinear embedding takes.
        core: The repulsion that takes over from the energy at short distances. Training chooses zbl.
        core_radii: Where it starts, in Å, for each pair of elements.
        preset: A named size, which fills in the options below: linear has no channels, small one layer of 16, medium
            two of 32, and large two of 48 with higher l. Training takes channels if the complete basis would not fit.
        channels: The width of the learned layers, best a multiple of 16, or 0 for none. With channels, the complete
            basis is left out unless it is given degree limits.
        layers: How many layers there are. Each reaches one layer_cutoff further.
        layer_cutoff: The range of a layer in Å, if it is to be shorter than the cutoff.
        layer_order: The most factors in a product within a channel.
        layer_radial: The number of functions that the learned radial functions are made of.
        l_max: The highest l of a bond in a layer.
        hidden_l: The highest l that one layer hands to the next.
        element_groups: Elements that the complete basis does not tell apart as neighbours, which keeps it small, such
            as [Li-Na-K, Mg-Ca]. Layers still do.
        formal_charges: Fixed charges by element, such as {Si: 4, O: -2}, whose moment is part of the dipole. With them
            the dipole of a periodic structure is a Berry phase, and is fitted modulo the cell vectors. They also tell
            which of several separate molecules are ions; without them each is neutral.
        latent_charges: Whether a dipole has the moment of learned atomic charges, besides the atoms' own dipoles.
            Training leaves them out if all frames are crystals or liquids, unless max_degree is set.
        charge_flow: How a molecule's atomic charges are kept at their sum: they flow along bonds, or they are shifted
            evenly within connected fragments, which is not smooth where those part. Files of formats 1 and 2 have that.
        reference_energies: The energies of lone atoms in eV, such as {H: -13.6}, which the model then gives exactly.
            Training adds those of the lone atoms in its data, unless this is {}.
        layer_r0: If set, the layers' radial functions are made of Chebyshev functions with this r0 in Å, which resolve
            short distances best. Otherwise they are made of Bessel functions.
        layer_bound: Whether a layer's atomic base is bounded by its size over all channels, as it is by default, or in
            each channel on its own, which is more accurate.
        linear_properties: In a model with layers, the properties that do without them. Each needs degree limits.
        electrostatics: Adds the Coulomb energy of the model's own charges, at any distance. They are fixed for each
            element, or learned from each atom's surroundings, or equilibrated along the bonds. By default it has none.
        fixed_charges: For electrostatics, the charges of some elements in e, such as {O: -0.82, H: 0.41}, which are
            then not fitted. Learned and equilibrated charges start from them.
        charge_width: The standard deviation of the Gaussian charges, in Å. By default it is a seventh of the cutoff,
            so that they act as points beyond that. Unless the charges are fixed, training may choose wider ones.
        charge_degree: The max_degree of the expansions that the charges are made of. By default [5, 4], or lower for
            more than four elements.
    """

    elements: tuple[str, ...] | None = None
    cutoff: float | None = None
    pair_cutoffs: dict[str, float] = field(default_factory=dict)
    radial: Literal["chebyshev", "bessel", "hyperspherical", "converted"] = "chebyshev"
    r0: float | dict[str, float] | None = None
    max_degree: tuple[float, ...] | None = None
    property_degrees: dict[str, tuple[float, ...]] = field(default_factory=dict)
    l_weight: float = 1.0
    magnetism: Literal["spin_orbit", "noncollinear", "collinear", "none"] | None = None
    inputs: dict[str, InputConfig] | None = None
    embedding: Literal["linear", "sqrt", "network", "converted"] = "linear"
    densities: int = 2
    core: Literal["zbl", "none", "converted"] | None = None
    core_radii: dict[str, float] = field(default_factory=dict)
    preset: Literal["linear", "small", "medium", "large"] | None = None
    channels: int | None = None
    layers: int | None = None
    layer_cutoff: float | None = None
    layer_order: int | None = None
    layer_radial: int | None = None
    l_max: int | None = None
    hidden_l: int | None = None
    element_groups: tuple[str, ...] = ()
    formal_charges: dict[str, float] = field(default_factory=dict)
    latent_charges: bool | None = None
    charge_flow: Literal["bonds", "fragments"] | None = None
    reference_energies: dict[str, float] | None = None
    layer_r0: float | None = None
    layer_bound: Literal["atom", "channel"] | None = None
    linear_properties: tuple[str, ...] | None = None
    electrostatics: Literal["none", "fixed", "learned", "equilibrated"] | None = None
    fixed_charges: dict[str, float] | None = None
    charge_width: float | None = None
    charge_degree: tuple[float, ...] | None = None

    def __post_init__(self, _stated: object) -> None:
        if self.cutoff is not None and not 0 < self.cutoff < float("inf"):
            raise ValueError(f"cutoff is {self.cutoff}; it must be a positive length in Å")
        if not self.l_weight >= 0.1:
            raise ValueError(f"l_weight is {self.l_weight}; it must be at least 0.1")
        inputs = self.inputs or {}
        if not isinstance(inputs, dict) or not all(isinstance(stated, InputConfig) for stated in inputs.values()):
            raise ValueError(f"inputs is {self.inputs!r}; expected a dict like {{'charges': InputConfig()}}")
        if self.embedding == "linear" and self.densities != 2:
            raise ValueError(f"densities is {self.densities}, but only a sqrt or network embedding takes several")
        if self.embedding in ("sqrt", "network") and not 2 <= self.densities <= 32:
            raise ValueError(f"densities is {self.densities}; a {self.embedding} embedding takes from 2 to 32")
        if self.magnetism not in (None, "spin_orbit", "noncollinear", "collinear", "none"):
            raise ValueError(f"magnetism is {self.magnetism!r}; choose spin_orbit, noncollinear, collinear or none")
        if self.magnetism == "none" and "magmoms" in inputs:
            raise ValueError("magnetism is none, so magmoms cannot be an input")
        if self.preset is not None and self.preset not in PRESETS:
            raise ValueError(f"preset is {self.preset!r}; choose {', '.join(PRESETS)}")
        for option, (low, high) in LAYER_LIMITS.items():
            value = getattr(self, option)
            if value is not None and not low <= value <= high:
                raise ValueError(f"{option} is {value}; it must be from {low} to {high}")
        if self.layer_cutoff is not None and not 0 < self.layer_cutoff <= (self.cutoff or float("inf")):
            raise ValueError(f"layer_cutoff is {self.layer_cutoff}; it must be positive, and at most the cutoff")
        if self.layer_r0 is not None and not 0 < self.layer_r0 < float("inf"):
            raise ValueError(f"layer_r0 is {self.layer_r0}; it must be a positive length in Å")
        if self.layer_bound not in (None, "atom", "channel"):
            raise ValueError(f"layer_bound is {self.layer_bound!r}; choose atom or channel")
        for name in self.linear_properties or ():
            if self.max_degree is None and name not in self.property_degrees:
                raise ValueError(f"linear_properties has '{name}', which has no degree limits; set property_degrees")
        for symbol, charge in self.formal_charges.items():
            if symbol not in chemical_symbols[1:] or not float(charge).is_integer():
                raise ValueError(f"formal_charges has {symbol}: {charge}; expected an element and a whole number")
        if self.charge_flow not in (None, "bonds", "fragments"):
            raise ValueError(f"charge_flow is {self.charge_flow!r}; choose bonds or fragments")
        for symbol, energy in (self.reference_energies or {}).items():
            if symbol not in chemical_symbols[1:] or not abs(energy) < float("inf"):
                raise ValueError(f"reference_energies has {symbol}: {energy}; expected an element and a number in eV")
        self._check_electrostatics()

    def _check_electrostatics(self) -> None:
        if self.electrostatics not in (None, "none", "fixed", "learned", "equilibrated"):
            raise ValueError(f"electrostatics is {self.electrostatics!r}; choose none, fixed, learned or equilibrated")
        for option in ("fixed_charges", "charge_width", "charge_degree"):
            if self.electrostatics is None and getattr(self, option) is not None:
                raise ValueError(f"{option} has no effect without electrostatics; set that too")
        if self.charge_width is not None and not 0 < self.charge_width < float("inf"):
            raise ValueError(f"charge_width is {self.charge_width}; it must be a positive length in Å")
        if self.fixed_charges and self.formal_charges:
            raise ValueError("formal_charges are the fixed charges of electrostatics too; leave out fixed_charges")
        for symbol, charge in (self.fixed_charges or {}).items():
            if symbol not in (self.elements or chemical_symbols[1:]) or not abs(charge) < float("inf"):
                raise ValueError(f"fixed_charges has {symbol}: {charge}; expected an element of the model and a number")

    def with_preset(self) -> "ModelConfig":
        """Return the config with all options of the layers filled in, if it has a preset or any of them."""
        stated = {option: getattr(self, option) for option in LAYER_LIMITS if getattr(self, option) is not None}
        options = PRESETS[self.preset or "medium"] | stated
        if not stated and self.preset is None and self.layer_cutoff is None and self.layer_r0 is None:
            return self
        if not options["channels"]:
            if stated.keys() - {"channels"} or self.layer_cutoff or self.layer_r0:
                raise ValueError("a linear model has no layers; leave out their options, or choose another preset")
            return replace(self, channels=0)
        if self.embedding != "linear":
            raise ValueError(f"a model with channels is nonlinear already, and takes no {self.embedding} embedding")
        return replace(self, **PRESETS["medium"] | options)  # type: ignore[arg-type]

    @property
    def spin_orbit(self) -> bool:
        """Whether time-odd vectors rotate with the lattice."""
        return self.magnetism == "spin_orbit" or "magmoms" not in self.input_configs()

    def input_configs(self) -> dict[str, InputConfig]:
        """Return the options of each input by name, with the moments first if the model is magnetic."""
        moments = {} if self.magnetism in (None, "none") else {"magmoms": InputConfig()}
        return moments | (self.inputs or {})

    def input_tensor(self, name: str) -> Property:
        """Return the symmetry of the input of this `name`, as a `Property`."""
        stated = self.input_configs()[name]
        if name in RESERVED:
            raise ValueError(f"an input cannot be named '{name}', which is part of every structure")
        if name not in BUILT_IN_INPUTS:
            per_atom = stated.per_atom is not False
            tensor = Property(name, stated.indices or "", per_atom, stated.axial, time_odd=stated.time_odd)
            return self._collinear(tensor)
        if stated.indices is not None or stated.per_atom is not None or stated.axial or stated.time_odd:
            raise ValueError(f"'{name}' is a built-in input, so its symmetry cannot be set")
        return self._collinear(BUILT_IN_INPUTS[name])

    def resolved_inputs(self) -> tuple[Input, ...]:
        """Return every input, with defaults in place of what is unset."""
        elements = self.elements or ()
        resolved = []
        for name, stated in self.input_configs().items():
            tensor = self.input_tensor(name)
            offsets = stated.offsets or {}
            carriers = elements if stated.elements is None else stated.elements
            if not carriers or not {*carriers, *offsets} <= set(elements):
                raise ValueError(f"the input '{name}' names {[*carriers, *offsets]}; expected some of {list(elements)}")
            if offsets and name != "magmoms" and (tensor.rank or tensor.axial or tensor.time_odd):
                raise ValueError(f"offsets would break the symmetry of '{name}'; only a time-even scalar can have them")
            default_powers = (4, 4, 2) if name == "magmoms" else (2,)
            resolved.append(
                Input(
                    tensor,
                    carriers=tuple(element in carriers for element in elements),
                    offsets=tuple(offsets.get(element, 0.0) for element in elements),
                    scale=stated.scale or 1.0,
                    max_power=tuple(stated.max_power or default_powers),
                    max_degree=tuple(stated.max_degree) if stated.max_degree else None,
                    weight=stated.weight,
                    length_power=stated.length_power,
                )
            )
        return tuple(resolved)

    def can_predict(self, response: Property) -> bool:
        """Return whether the model has the input that a built-in `response` is a derivative by."""
        if response.form == "torque" and self.magnetism == "collinear":
            return False
        return response.by in ("", "positions", "strain", *self.input_configs())

    def adapted(self, target: Property) -> Property:
        """Return the part of a `target` that symmetry lets this model predict, such as a moment's z component."""
        if not self.can_predict(target):
            if target.rank == 0:
                remedy = "model.inputs to [charges]"
            else:
                remedy = "model.magnetism to noncollinear or spin_orbit"
            raise ValueError(f"'{target.name}' is a derivative by an input that the model lacks; set {remedy}")
        if target.derivative and target.by == "positions":
            return target
        if not target.time_odd or any(self.input_tensor(name).time_odd for name in self.input_configs()):
            return self._collinear(target)
        if target.rank != 1 or not target.per_atom:
            raise ValueError(f"'{target.name}' is time-odd and no input is, so it would be zero; set model.magnetism")
        return replace(target, indices="", axial=False, time_odd=False, reduced="norm")

    def _collinear(self, tensor: Property) -> Property:
        """Return a time-odd vector's z component in a collinear model, and anything else as it is."""
        if self.magnetism != "collinear" or not tensor.time_odd or tensor.rank != 1:
            return tensor
        return replace(tensor, indices="", axial=not tensor.axial, reduced="z")

    def degrees(self, name: str) -> tuple[float, ...]:
        """Return the degree limits for products of 1, 2, ... factors in the property of this `name`."""
        if name in (ELECTRONEGATIVITY, OWN_CHARGE):
            elements = len(self.elements or ())
            return self.charge_degree or next(limits for most, limits in CHARGE_DEGREES.items() if elements <= most)
        default = self.max_degree
        if self.channels and default is None:
            default = (0,)  # Beside layers, the complete basis is only the constant.
        limits = self.property_degrees.get(name, default)
        if limits is None:
            raise ValueError(f"the model config has no degree limits for '{name}'; set max_degree, like [12, 10, 8]")
        return tuple(limits)

    def has_layers(self, name: str) -> bool:
        """Return whether the layers have a share in the property of this `name`."""
        return bool(self.channels) and name not in (*(self.linear_properties or ()), ELECTRONEGATIVITY, OWN_CHARGE)

    def stand_ins(self) -> list[int]:
        """Return for each element the index of the one whose factors it has as a neighbour: its group's first."""
        elements = self.elements or ()
        groups = [group.split("-") for group in self.element_groups]
        grouped = [symbol for group in groups for symbol in group]
        if not set(grouped) <= set(elements) or len(set(grouped)) < len(grouped):
            raise ValueError(
                f"element_groups are {list(self.element_groups)}; expected some of {list(elements)}, each once"
            )
        first = {symbol: group[0] for group in groups for symbol in group}
        return [elements.index(first.get(symbol, symbol)) for symbol in elements]

    def pair_matrix(self, option: str, values: dict[str, float], default: float | None) -> list[list[float]]:
        """Return an option's values for pairs of elements as a symmetric matrix (elements, elements).

        Args:
            option: The name of the option, for messages.
            values: The values by pair, keyed like `"H-O"`, in either order.
            default: The value of the other pairs. With None, every pair must have its own.
        """
        elements = self.elements or ()
        for pair in values:
            if pair.count("-") != 1 or not set(pair.split("-")) <= set(elements):
                raise ValueError(f"{option} has the key {pair!r}; expected two of {list(elements)}, joined by '-'")

        def lookup(a: str, b: str) -> float:
            value = values.get(f"{a}-{b}", values.get(f"{b}-{a}", default))
            if value is None:
                raise ValueError(f"{option} has no value for {a}-{b}")
            return value

        return [[lookup(a, b) for b in elements] for a in elements]
