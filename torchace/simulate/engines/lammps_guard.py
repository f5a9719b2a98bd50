"""Watching the commands that LAMMPS gets, so that no run starts which would be wrong with the model."""

import re
import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from .lammps_forces import FIX, ForceCallback, require_plain
from .lammps_rules import (
    ASK_THE_PAIR_STYLE,
    INDIFFERENT_TO_ORDER,
    INSERT_AT_RANDOM,
    NEED_FULL_ENERGY,
    Definition,
    Setting,
    has_the_model,
    objection,
    reason_against,
    unseen_sums,
)
from .lammps_script import unquoted, words_of

MINIMISATIONS = ("minimize", "neb", "neb/spin")
DYNAMICS = ("run", "rerun", "prd", "tad", "hyper", "temper", "temper/npt", "temper/grem")
EVALUATIONS = (*MINIMISATIONS, *DYNAMICS, "dynamical_matrix", "third_order")
"""The commands that evaluate the potential."""

GHOST_SETTINGS = ("neighbor", "neigh_modify", "comm_modify", "comm_style")
WATCHED = (
    *(*EVALUATIONS, *GHOST_SETTINGS, "fix", "compute", "thermo_style", "pair_style", "pair_write", "min_style"),
    *("replicate", "write_data"),
)

OUTPUTS = {"pe": (0, 0), "pressure": (0, 0), "pe/atom": (1, 1), "stress/atom": (1, 2)}
"""What `extract_compute` needs to know of a style: global or per atom, and scalar, vector or array."""

NO_TORQUES = "LAMMPS gets no torques from the model"

LEAST_SKIN = 0.5
"""The ghosts reach at least this many Å beyond the cutoff.

Some commands displace atoms a little without making new ghosts, even if LAMMPS's own skin is zero.
"""

DEFAULT_SKIN = 2.0
"""LAMMPS's own skin in metal units, in Å."""

PAIR_ENERGY = re.compile(r"(?<![\w{./])(epair|evdwl)(?![\w.])")
"""The keywords of the thermodynamic output that leave out the model, as they stand in a formula."""

LISTED = re.compile(r"^(Fix|Compute)\[ *\d+\]: *(\S+), *style = (\S+),", re.MULTILINE)
"""A line in the output of `info fixes computes`."""


class LammpsGuard:
    """The runner of single commands. It amends those that can be made right, and checks all before each evaluation.

    Checking then, and not when a fix is defined, covers what was defined before the model and what is removed again.
    """

    def __init__(self, callback: ForceCallback) -> None:
        self.callback, self.lmp, self.world = callback, callback.lmp, callback.world
        self.definitions: dict[tuple[str, str], Definition] = {}
        self.ghost_mode = "single"
        self.stated_reach = 0.0  # Å: the furthest that the user has asked the ghosts to reach
        self.ghosts_are_set = False
        self.skin: float | None = None  # Å, if it has been seen. LAMMPS does not tell it.
        self.has_own_pair_style = False
        self.has_first_pair_style = True  # That of `install` has the model's cutoff, to which LAMMPS adds its skin.
        self.is_cleared = False  # whether `clear` has removed the model, and no potential has been chosen since
        self.min_style: str | None = None  # if it has been seen
        self.tried: set[Definition] = set()  # the computes of unknown arguments whose values have been looked at

    def install(self) -> None:
        """Give LAMMPS the pair style, the ghosts and the fix through which it gets the model."""
        current = self._current()
        fixes = [each for each in current if each.kind == "fix"]
        names = [each.name for each in fixes]
        before = fixes[: names.index(FIX)] if FIX in names else fixes
        if earlier := _needing_the_model(before):
            warnings.warn(
                f"the fixes {', '.join(earlier)} come before the model. Any that acts on the forces, as setforce and "
                "shake do, will miss the model's, and any that reports, as print and ave/time do, will miss it as a "
                "run starts; define those after attaching it",
                stacklevel=3,
            )
        zero = f"zero {self.callback.subdomain.ghost_range} nocoeff"
        if any(each.is_among(*NEED_FULL_ENERGY) for each in current):  # A hybrid style turns their full_energy on.
            self._send(f"pair_style hybrid {zero}", "pair_coeff * * zero")
        else:
            self._send(f"pair_style {zero}", "pair_coeff * *")
        self._send("comm_modify mode single")  # In mode multi, LAMMPS crashes if it is asked for its cutoff.
        stated = re.search(r"Communication cutoff = (\S+)", self._info("communication"))
        self.stated_reach = float(stated[1]) if stated else 0.0
        self._send("comm_modify group all")
        self._set_ghosts()
        self._add_fix()

    def _add_fix(self) -> None:
        self._send(f"fix {FIX} all external pf/callback 1 1", f"fix_modify {FIX} energy yes virial yes")
        self.lmp.set_fix_external_callback(FIX, self.callback)

    def obey(self, command: str, words: list[str]) -> None:
        """Run one command, and raise whatever went wrong in the model during it."""
        if not words:
            self._send(command)
        elif not self.lmp.has_id("fix", FIX):
            self._without_the_model(command, words)
        else:
            self._warn_of_pair_energy(words)
            self._with_the_model(command, words)

    def _without_the_model(self, command: str, words: list[str]) -> None:
        if self.is_cleared and words[0] in EVALUATIONS:
            raise ValueError(
                f"'clear' has removed the model, so {words[0]} has no potential; call attach_to_lammps again once the "
                "new box has its atoms, or give a pair_style"
            )
        self._send(command)
        self.is_cleared &= words[0] != "pair_style"

    def _with_the_model(self, command: str, words: list[str]) -> None:
        if words[0] not in WATCHED:
            self._evaluating(command)
            self.is_cleared = words[0] == "clear"
        elif words[0] == "replicate":
            self._replicate(command)
        elif words[0] == "write_data":  # Coefficients of the empty pair style would keep read_data from reading it.
            has_coefficients = self.has_own_pair_style or self.lmp.extract_setting("molecule_flag")
            self._send(command if has_coefficients else " ".join([*words_of(command), "nocoeff"]))
        elif words[0] in ("fix", "compute") and len(words) > 3:
            self._define(command, words)
        elif words[0] in EVALUATIONS:
            self._prepare(words)
            if words[0] in MINIMISATIONS and self.callback.is_magnetic:
                self._minimise_with_moments(command)
            else:
                self._evaluating(command)
        else:
            self._check_setting(words)
            self._send(command)
            self._note_setting(words)

    def _send(self, *commands: str) -> None:
        for command in commands:
            type(self.lmp).command(self.lmp, command)

    def _evaluating(self, command: str) -> None:
        self.callback.is_guarded, self.callback.is_under_way = True, False
        try:
            self._send(command)
        finally:
            self.callback.is_guarded = False
            error, self.callback.error = self.callback.error, None
            if error:
                with suppress(Exception):  # LAMMPS may have failed in its turn, and the first error is the cause.
                    self._send("timer timeout off")
                raise error

    def _replicate(self, command: str) -> None:
        """Replicate the box. LAMMPS will not while it has the model's fix, which then comes back as the last one."""
        fixes = [each for each in self._current() if each.kind == "fix"]
        if later := _needing_the_model(fixes[[each.name for each in fixes].index(FIX) + 1 :]):
            raise ValueError(f"replicate would put the fixes {', '.join(later)} before the model; define them after it")
        count = self.lmp.get_natoms()
        self._send(f"unfix {FIX}")
        del self.definitions["fix", FIX]
        try:
            self._send(command)
        finally:
            self._add_fix()
        self.callback.total_charge *= self.lmp.get_natoms() / count if count else 1

    def _warn_of_pair_energy(self, words: list[str]) -> None:
        formulas = {"thermo_style": words, "variable": words[3:] if words[2:3] == ["equal"] else []}
        texts = formulas.get(words[0]) or re.findall(r"\$\(\S*", " ".join(words))
        if not self.has_own_pair_style and any(map(PAIR_ENERGY.search, texts)):
            warnings.warn(f"epair and evdwl leave out the model; its energy is f_{FIX}, and is in pe", stacklevel=2)

    def _minimise_with_moments(self, command: str) -> None:
        """Minimise, unless the style turns spins. One that was chosen unseen shows by leaving all atoms in place."""
        if (self.min_style or "").startswith("spin"):
            raise ValueError(f"'min_style {self.min_style}' cannot work, since {NO_TORQUES}; use relax_moments")
        before = self.callback.positions()
        self._evaluating(command)
        has_moved = self.callback.summed(int(not np.array_equal(before, self.callback.positions())))
        if self.min_style is None and not has_moved:
            warnings.warn(
                f"no atom has moved; note that a min_style for spins does nothing: {NO_TORQUES}", stacklevel=2
            )

    def _define(self, command: str, words: list[str]) -> None:
        definition = _definition(words)
        if definition.is_among(*NEED_FULL_ENERGY) and "full_energy" not in words:
            command = " ".join([*words_of(command), "full_energy"])
            definition = _definition([*words, "full_energy"])
        try:
            self._send(command)
        except Exception as error:  # LAMMPS would blame a pair style that the user never chose.
            if reason := reason_against(definition, self._setting()):
                raise ValueError(f"{definition.kind} {definition.style} {reason}") from error
            raise
        self.definitions[definition.kind, definition.name] = definition
        if self.callback.is_magnetic and (definition.is_among("compute spin") or {"fmx", "fmy", "fmz"} & set(words)):
            warnings.warn(f"{NO_TORQUES}, so its magnetic forces, energy and temperature lack the model", stacklevel=2)

    def _check_setting(self, words: list[str]) -> None:
        for keyword, group in pairwise(words):
            if (words[0], keyword) in (("comm_modify", "group"), ("neigh_modify", "include")) and group != "all":
                raise ValueError(f"'{words[0]} {keyword}' can leave out ghost atoms that the model needs; drop it")
        if words[0] == "pair_write" and not self.has_own_pair_style:
            raise ValueError("pair_write asks the pair style alone, and cannot see the model")
        if words[0] == "neigh_modify" and "exclude" in words and "none" not in words:
            warnings.warn("neigh_modify exclude does not act on the model, which sees all atoms", stacklevel=2)

    def _note_setting(self, words: list[str]) -> None:
        if words[0] == "min_style":
            self.min_style = words[1]
        if words[0] == "pair_style":
            self.has_own_pair_style = words[1] not in ("none", "zero")
            self.has_first_pair_style = False
        if words[0] == "neighbor":
            self.skin = float(words[1])
        if words[0] in (*GHOST_SETTINGS, "pair_style"):
            self.ghosts_are_set = False
        for index, word in enumerate(words if words[0] == "comm_modify" else ()):
            if word == "mode":
                self.ghost_mode = words[index + 1]
            elif word.startswith("cutoff"):  # Those of mode multi name some types before the distance.
                self.stated_reach = max(self.stated_reach, float(words[index + (1 if word == "cutoff" else 2)]))

    def _set_ghosts(self) -> None:
        """Make the ghosts reach the model's cutoff whatever the pair style is, and have them renewed in time."""
        if self.skin is None and not self.has_first_pair_style:  # The only way to know the skin is to set it.
            self.skin = DEFAULT_SKIN
            self._send(f"neighbor {self.skin} {'bin' if self.ghost_mode == 'single' else self.ghost_mode}")
        skin = max(self.skin or 0.0, LEAST_SKIN)
        reach = max(self.callback.subdomain.ghost_range + skin, self.stated_reach)
        keyword = "cutoff" if self.ghost_mode == "single" else f"cutoff/{self.ghost_mode} *"
        self._send(f"comm_modify {keyword} {reach}", "neigh_modify every 1 delay 0 check yes once no")
        self.ghosts_are_set = True

    def _prepare(self, words: list[str]) -> None:
        """Refuse an evaluation that would be wrong, and set up what a right one needs."""
        require_plain(self.callback.model)
        current, setting = self._current(), self._setting()
        if problems := [text for each in current if (text := objection(each, setting))]:
            raise ValueError(".\n".join(problems))
        if words[0] in DYNAMICS and self.lmp.extract_global("respa_levels"):
            raise ValueError("'run_style respa' would leave out the model's forces; use 'run_style verlet'")
        if words[0] == "run" and "every" in words:
            _check_interludes(words[words.index("every") + 2 :], setting)
        if not self.ghosts_are_set:
            self._set_ghosts()
        self.callback.tries_insertions = any(each.is_among(*INSERT_AT_RANDOM) for each in current)
        stresses = (each for each in current if each.is_among("compute stress/atom"))
        self.callback.gives_atomic_virials = any(has_the_model(each) for each in stresses)
        # `fix external` takes the energies of atoms only if the last step of dynamics had a use for them.
        needs_a_step = words[0] in MINIMISATIONS and any(each.is_among("compute pe/atom") for each in current)
        untried = [each for each in unseen_sums(current) if each not in self.tried]
        if needs_a_step or untried:
            self._evaluating("run 0 post no")
        for compute in untried:
            self._try(compute)

    def _try(self, compute: Definition) -> None:
        """Warn if a compute whose keywords are not known has just given nothing but zeros."""
        self.tried.add(compute)
        values = self.lmp.numpy.extract_compute(compute.name, *OUTPUTS[compute.style])
        if not self.callback.summed(int(np.any(values))):
            warnings.warn(
                f"compute {compute.style} (ID {compute.name}) is zero. If it has keywords such as 'pair', it needs "
                "'fix' among them to include the model",
                stacklevel=2,
            )

    def _setting(self) -> Setting:
        return Setting(self.lmp.extract_global("pair_style"), self.has_own_pair_style, self.callback.is_magnetic)

    def _current(self) -> list[Definition]:
        """Return all fixes and computes in LAMMPS's order. It is asked for the style of any that was defined unseen."""
        keys = [(kind, name) for kind in ("fix", "compute") for name in self.lmp.available_ids(kind)]
        if not self.definitions.keys() >= set(keys):
            for kind, name, style in LISTED.findall(self._info("fixes computes")):
                self.definitions.setdefault((kind.lower(), name), Definition(kind.lower(), name, style, None))
        self.definitions = {key: self.definitions[key] for key in keys if key in self.definitions}
        return list(self.definitions.values())

    def _info(self, topics: str) -> str:
        """Return what LAMMPS's `info` says, which only its first rank writes."""
        with TemporaryDirectory() as folder:
            path = Path(folder, "info.txt")
            self._send(f'info {topics} out overwrite "{path}"')
            text = path.read_text(errors="replace") if path.exists() else ""
        return self.world.bcast(text) if self.world else text


def _definition(words: list[str]) -> Definition:
    return Definition(words[0], words[1], words[3], tuple(words[4:]))


def _needing_the_model(fixes: list[Definition]) -> list[str]:
    """Return the IDs of those fixes that may be wrong if they come before the model's."""
    return [each.name for each in fixes if not each.is_among(*INDIFFERENT_TO_ORDER, *ASK_THE_PAIR_STYLE)]


def _check_interludes(commands: list[str], setting: Setting) -> None:
    """Refuse those commands of `run ... every` that would need watching, since LAMMPS runs them on its own."""
    for command in commands:
        words = [unquoted(word) for word in words_of(command)] or [""]
        if words[0] in ("fix", "compute") and len(words) > 3 and (text := objection(_definition(words), setting)):
            raise ValueError(text)
        if words[0] in (*GHOST_SETTINGS, "run_style", "pair_style"):
            raise ValueError(f"{words[0]} within 'run every' could cut the model's ghosts short; give it between runs")
        if words[0] == "if":
            _check_interludes(words[3:], setting)
