"""What `torchace md` does with its files."""

from collections import deque
from collections.abc import Generator, Sequence
from pathlib import Path

from ase import Atoms

from ... import ACECalculator
from ...io.console import Console
from ...io.frames import iterate_frames
from ...io.locks import OutputError
from ...io.plot_file import write_plot
from ...io.safe_write import Inputs, claimed, is_replaceable, remove_own, require_distinct, set_aside, vacant
from ...io.supplements import Reading
from ...io.writing import frames_of, write_extxyz
from ...runtime.pressure import pressure_warning
from ..isotopes import with_masses
from .guard import StoppedError
from .integrators import method_of
from .recording import TRAJECTORY, identity, recorded, whole_frames
from .settings import Settings
from .simulation import Simulation
from .thermo import THERMO_LOG, ThermoLog

STOPPED = frames_of("md")


def last_structure(path: Path, reading: Reading, masses: Sequence[str], console: Console) -> Atoms:
    (frame,) = deque(iterate_frames(path, reading), maxlen=1)
    if not len(frame.atoms):
        raise ValueError(f"{frame.origin} has no atoms")
    if not frame.origin.endswith(" 0"):
        console.facts({"start": f"{frame.origin}, which is its last"})
    return with_masses(frame.atoms, masses)


def run_dynamics(
    models: Sequence[Path],
    calculator: ACECalculator,
    start: Atoms,
    settings: Settings,
    out: Path,
    overwrite: bool,
    console: Console,
    inputs: Inputs,
) -> None:
    """Run or resume the equilibration and then the run itself. `inputs` are the files that must not be replaced."""
    settings = settings.with_steps(start.get_masses().min())
    simulation = Simulation(start, calculator, settings)
    own = identity(simulation, models)
    stages = [out.with_suffix(".equilibration.traj"), out] if settings.equilibrate else [out]
    outputs = dict.fromkeys(stages, TRAJECTORY) | {path.with_suffix(".log"): THERMO_LOG for path in stages}
    for path in stages:
        require_distinct(vacant(path.with_suffix(".stopped.xyz"), STOPPED), inputs)

    def make_room() -> None:
        """All stages go at once, or a kill would leave the earlier run beside this one's equilibration."""
        for path, kind in outputs.items() if overwrite else ():
            if kept := set_aside(path, kind):
                console.facts({"note": f"{path} was not {kind.name}, so it is kept as {kept}"})
            remove_own(path.resolve(), kind)

    with claimed(outputs, inputs, overwrite=True):  # The checks that follow can name --overwrite as a way out.
        counts = [0 if overwrite else _frames_to_keep(path, own, settings) for path in stages]
        _tell_notes(start, calculator, settings, console)
        if settings.equilibrate:
            first = Simulation(start, calculator, settings.equilibration(), equilibrating=True)
            last = _run_stage(
                first, stages[0], recorded(first, stages[0], own, counts[0], make_room), counts[0], console
            )
            simulation, overwrite = Simulation(first.state_of(last), calculator, settings), False
        _run_stage(simulation, out, recorded(simulation, out, own, counts[-1], make_room), counts[-1], console)


def _frames_to_keep(path: Path, own: dict[str, str], settings: Settings) -> int:
    count = whole_frames(path, own, settings.steps_per_frame)
    if not is_replaceable(log := path.with_suffix(".log"), THERMO_LOG):
        raise OutputError(f"{log} exists, and is not from torchace md; add --overwrite, or choose another --out")
    return count


def _tell_notes(start: Atoms, calculator: ACECalculator, settings: Settings, console: Console) -> None:
    if settings.move == "atoms" and "magmoms" in calculator.model_of("forces").inputs:
        console.facts({"note": "the moments are held fixed; --move both lets them turn"})
    if settings.temperature is None and settings.move == "atoms" and not start.get_momenta().any():
        console.facts({"note": "the atoms start at rest; --temperature gives them momenta"})
    if doubt := pressure_doubt(start, calculator):
        console.facts({"warning": doubt})


def pressure_doubt(start: Atoms, calculator: ACECalculator) -> str | None:
    """Return why the pressure of a run cannot be trusted, if the run has one and there is a reason."""
    if not start.pbc.all() or "stress" not in calculator.implemented_properties:
        return None
    return pressure_warning(calculator.model_of("stress"))


def _run_stage(
    simulation: Simulation, path: Path, frames: Generator[Atoms, None, None], kept: int, console: Console
) -> Atoms:
    """Log and plot the frames of a trajectory, of which so many are kept from before, and return the last."""
    settings, title = simulation.settings, "Equilibrating" if simulation.equilibrating else "Running"
    method = f"{settings.kind.upper()} by {method_of(settings, simulation.rescaled)}"
    steps = f"in steps of {settings.timestep:g} fs, with a frame every {settings.interval:g} fs"
    console.facts({title.lower(): f"{method}, {settings.time:g} ps {steps}"})
    if kept:
        console.facts({"resuming": f"from the last frame of {path}"})
    log, picture = ThermoLog(path.with_suffix(".log"), settings), path.with_suffix(".png")
    task = console.start(title, settings.frames + 1)
    try:
        for frame in frames:
            log.add(frame)
            console.bars.advance(task)
    except StoppedError as error:
        write_extxyz([error.atoms], stopped := vacant(path.with_suffix(".stopped.xyz"), STOPPED), "md")
        before = f"{path} has the {len(log)} frames before, and " if len(log) else ""
        raise ValueError(f"{error}. {before}{stopped} has this structure") from error
    finally:
        frames.close()
        console.finish(task)
        log.close()
        if len(log):
            picture = write_plot(log.plot(method), picture, "md")
    remove_own(vacant(path.with_suffix(".stopped.xyz"), STOPPED), STOPPED)
    summary = log.summary()
    if "pressure" in summary and pressure_doubt(simulation.start, simulation.calculator):
        summary["pressure"] += "; see the warning above"
    console.facts(summary)
    console.facts({"trajectory": f"{path}, {len(log)} frames; {log.path.name} and {picture.name} are beside it"})
    return frame
