"""The files of a run: which may be replaced, which it goes on from, and what is written beside the trajectory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...io.file_kinds import FileKind
from ...io.locks import OutputError
from ...io.plot_file import plot_of, write_plot
from ...io.safe_write import Inputs, claimed, is_own, is_replaceable, remove_own, require_distinct, set_aside, vacant
from ...io.writing import frames_of, write_extxyz
from ..notes import Notes
from .guard import StoppedError
from .recording import OTHER_RUN, TRAJECTORY, StoredFrames, recorded, whole_frames
from .settings import Settings
from .simulation import Simulation
from .stage import StageResult, announce, logged, summarise
from .thermo import THERMO_LOG, ThermoLog

STOPPED = frames_of("md")


class RunFiles:
    """Runs the stages of a run into their trajectories, or resumes them from there.

    Args:
        out: The trajectory of the run itself. The names of all other files follow from it.
        settings: The options of the run, with their steps.
        identity: What the trajectories record of the run.
        notes: Where remarks go.
    """

    def __init__(self, out: Path, settings: Settings, identity: dict[str, str], notes: Notes) -> None:
        self.out, self.settings, self.identity, self.notes = out, settings, identity, notes
        self.equilibration = out.with_suffix(".equilibration.traj")
        self.trajectories = [self.equilibration, out] if settings.equilibrate else [out]
        self.kept = dict.fromkeys(self.trajectories, 0)  # the number of frames that each goes on from
        self.to_clear: dict[Path, FileKind] = {}

    @contextmanager
    def claimed(self, inputs: Inputs, overwrite: bool) -> Iterator[None]:
        """Keep other runs from the files, having found out what they hold of this one. `inputs` are never replaced."""
        outputs = dict.fromkeys(self.trajectories, TRAJECTORY)
        outputs |= {path.with_suffix(".log"): THERMO_LOG for path in self.trajectories}
        for path in self.trajectories:
            require_distinct(_stopped_file(path), inputs)
        with claimed(outputs, inputs, overwrite=True):  # The checks that follow can name `overwrite` as a way out.
            if overwrite:
                self.to_clear = outputs
            else:
                self.kept = {path: self._frames_to_keep(path) for path in self.trajectories}
            self._name_stale_files()
            yield

    def run(self, simulation: Simulation) -> StageResult:
        """Run or resume a stage, and log and plot all its frames."""
        path, console = self.equilibration if simulation.equilibrating else self.out, self.notes.console
        announce(simulation, console)
        if self.kept[path]:
            console.facts({"resuming": f"from the last frame of {path}"})
        frames = recorded(simulation, path, self.identity, self.kept[path], self._make_room)
        log, picture = ThermoLog(path.with_suffix(".log"), simulation.settings), path.with_suffix(".png")
        try:
            for _ in logged(simulation, frames, log, console):
                pass
        except StoppedError as error:
            write_extxyz([error.atoms], stopped := _stopped_file(path), "md")
            before = f"{path} has the {len(log)} frames before, and " if len(log) else ""
            reason = f"{error}. {before}{stopped} has this structure"
            raise StoppedError(reason, error.atoms, StoredFrames(path, len(log))) from error
        finally:
            frames.close()
            log.close()
            if len(log):
                picture = write_plot(log.plot(simulation.method), picture, "md")
        remove_own(_stopped_file(path), STOPPED)
        summary = summarise(simulation, log, console)
        table = Path(log.path or "")
        console.facts({"trajectory": f"{path}, {len(log)} frames; {table.name} and {picture.name} are beside it"})
        return StageResult(
            StoredFrames(path, len(log)), log, summary, {"trajectory": path, "log": table, "plot": picture}
        )

    def _frames_to_keep(self, path: Path) -> int:
        count = whole_frames(path, self.identity, self.settings.steps_per_frame)
        if not is_replaceable(log := path.with_suffix(".log"), THERMO_LOG):
            raise OutputError(f"{log} exists, and is not from torchace md; {OTHER_RUN}")
        return count

    def _make_room(self) -> None:
        """Clear all stages at once, or a kill would leave the earlier run beside this one's equilibration."""
        for path, kind in self.to_clear.items():
            if kept := set_aside(path, kind):
                self.notes.add(f"{path} was not {kind.name}, so it is kept as {kept}")
            remove_own(path.resolve(), kind)
        self.to_clear = {}

    def _name_stale_files(self) -> None:
        """Name the equilibration of an earlier run, which would be taken for this one's. It may be this one's start."""
        kinds = {".traj": TRAJECTORY, ".log": THERMO_LOG, ".png": plot_of("md")}
        paths = {self.equilibration.with_suffix(suffix): kind for suffix, kind in kinds.items()}
        stale = [str(path) for path, kind in paths.items() if is_own(path, kind)]
        if stale and not self.settings.equilibrate:
            self.notes.add(f"left from an earlier run, and not part of this one: {', '.join(stale)}")


def _stopped_file(trajectory: Path) -> Path:
    return vacant(trajectory.with_suffix(".stopped.xyz"), STOPPED)
