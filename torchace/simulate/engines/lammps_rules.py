"""Which of LAMMPS's fixes and computes work with a potential that is a fix. docs/engines.md lists them."""

from fnmatch import fnmatchcase
from typing import NamedTuple


class Definition(NamedTuple):
    """A fix or a compute."""

    kind: str  # "fix" or "compute"
    name: str  # its ID
    style: str
    arguments: tuple[str, ...] | None  # None if it was defined unseen, before the model was attached

    def is_among(self, *patterns: str) -> bool:
        """Return whether it matches any pattern such as "fix nvt*". The suffix of an accelerated style is ignored."""
        style = self.style.removesuffix("/kk").removesuffix("/omp").removesuffix("/gpu").removesuffix("/intel")
        return any(fnmatchcase(f"{self.kind} {style}", pattern) for pattern in patterns)


class Setting(NamedTuple):
    """What decides, beside a definition, whether that is right."""

    pair_style: str | None
    has_own_pair_style: bool  # whether the user has put a potential beside the model
    is_magnetic: bool


NEED_FULL_ENERGY = ("fix gcmc", "fix widom")
"""These ask the pair style alone, unless they have the keyword `full_energy` or that style is hybrid."""

INSERT_AT_RANDOM = (*NEED_FULL_ENERGY, "fix charge/regulation")
"""Sooner or later, these try a place that an atom already has."""

BY_STRAIN = "strain the box with change_box, and take differences of the pressure"
BY_RERUN = "evaluate each state with rerun, and take differences of pe"
BY_ATOM = "sum compute stress/atom over bins instead"

ASK_THE_PAIR_STYLE = {
    "fix bond/swap": "use fix mol/swap or atom/swap, which see the model",
    "fix neighbor/swap": "use fix atom/swap, which sees the model",
    "fix sgcmc": "use fix atom/swap with 'semi-grand yes'",
    "fix numdiff": "the model's forces are exact derivatives; dump fx, fy and fz",
    "fix numdiff/virial": "the model's virial is an exact derivative; use compute pressure",
    "fix pair": "use compute pe/atom",
    "compute born/matrix": BY_STRAIN,
    "compute fep": BY_RERUN,
    "compute fep/ta": BY_RERUN,
    "compute hma": "average pe and press instead",
    "compute group/group": "a many-body energy has no share of two groups; sum compute pe/atom or the forces over one",
    "compute */tally": "a many-body energy has no shares of pairs; use compute pe/atom or stress/atom",
    "compute stress/mop*": BY_ATOM,
    "compute stress/cartesian": BY_ATOM,
    "compute stress/cylinder": BY_ATOM,
    "compute stress/spherical": BY_ATOM,
    "compute pressure/cylinder": BY_ATOM,
}
"""What can never see the model, each with a way out."""

ABOUT_THE_PAIR_STYLE = ("compute pair", "compute pair/local", "compute ti", "compute fabric", "compute rattlers/atom")
"""These are right if they are meant for a pair style of the user's own."""

PAIR_GEOMETRY = {"dist", "dx", "dy", "dz", "cutoff", "type", "radius"}
"""The arguments of `compute pair/local` that need no potential."""

SUMS_OF_TERMS = {"pe": 0, "pe/atom": 0, "pressure": 1, "stress/atom": 1}
"""The computes whose keywords choose among the terms of the potential, with the number of arguments before those."""

HEAT_FLUX = ("compute heat/flux", "compute centroid/stress/atom")

INDIFFERENT_TO_ORDER = (
    *("fix nve", "fix nve/limit", "fix nvt", "fix npt", "fix nph", "fix box/relax", "fix deform", "fix momentum"),
    *("fix temp/*", "fix press/berendsen", "fix halt", "fix property/atom", "fix balance"),
    *("fix gcmc", "fix widom", "fix */swap", "fix recenter", "fix wall/reflect"),
    *("fix STORE*", "fix GROUP", "fix OMP"),  # LAMMPS makes these for computes, dynamic groups and threads.
)
"""The fixes that may come before the model. They use no forces while those are summed, and report nothing at setup."""


def has_the_model(compute: Definition) -> bool:
    """Return whether one of `SUMS_OF_TERMS` includes the fixes, as it does by default."""
    terms = set((compute.arguments or ())[SUMS_OF_TERMS[compute.style] :])
    return not terms or bool(terms & {"fix", "virial"})


def unseen_sums(definitions: list[Definition]) -> list[Definition]:
    """Return the user's `SUMS_OF_TERMS` whose keywords are not known. Those that a fix makes are named after it."""
    makers = ("thermo_", *(f"{each.name}_" for each in definitions if each.kind == "fix"))
    sums = (each for each in definitions if each.kind == "compute" and each.style in SUMS_OF_TERMS)
    return [each for each in sums if each.arguments is None and not each.name.startswith(makers)]


def objection(definition: Definition, setting: Setting) -> str | None:
    """Return why a fix or a compute would give wrong results with the model, or None if it is right."""
    reason = reason_against(definition, setting)
    kind, name, style, _ = definition
    return reason and f"{kind} {style} (ID {name}) {reason}. Remove it with 'un{kind} {name}'"


def reason_against(definition: Definition, setting: Setting) -> str | None:
    """Return the part of an `objection` that follows the name of the fix or compute."""
    blind = "asks the pair style alone, and cannot see the model"
    arguments = definition.arguments or ()
    for pattern, way_out in ASK_THE_PAIR_STYLE.items():
        if definition.is_among(pattern):
            return f"{blind}; {way_out}"
    if definition.is_among(*NEED_FULL_ENERGY):
        is_full = "full_energy" in arguments or (setting.pair_style or "").startswith("hybrid")
        return None if is_full else "sees the model only with full_energy; define it again after attaching the model"
    if definition.is_among("fix hmc"):
        return "does not bring back the model's energy and forces when it rejects a move; use a thermostat"
    if definition.is_among(*HEAT_FLUX):
        return "needs the work that each atom does on each other, which LAMMPS cannot get from the model"
    if definition.is_among("fix nve/spin") and setting.is_magnetic:
        return f"{blind} as it turns the spins; for spin dynamics use `torchace md`"
    if setting.has_own_pair_style:
        return None
    if definition.is_among("compute pair/local") and arguments and set(arguments) <= PAIR_GEOMETRY:
        return None
    if definition.is_among(*ABOUT_THE_PAIR_STYLE):
        return f"{blind}; the model's energy is f_torchace, and compute pe includes it"
    is_sum = definition.kind == "compute" and definition.style in SUMS_OF_TERMS
    if is_sum and "pair" in arguments and not has_the_model(definition):
        return "has the keyword 'pair' without 'fix', and so leaves out the model; add 'fix' to its keywords"
    return None
