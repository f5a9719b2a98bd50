"""What `torchace md` does with its files."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from torchace import ACECalculator

from ..data.frames import iterate_frames
from ..data.isotopes import with_masses
from ..data.supplements import Reading
from ..data.writing import write_extxyz
from ..output.console import Console
from ..output.thermo import ThermoLog, is_thermo_log
from .guard import StoppedError
from .integrators import method_of
from .recording import holds_frames_of, identity, recorded
from .settings import Settings
from .simulation import Simulation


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
) -> None:
    settings = settings.with_steps(start.get_masses().min())
    simulation = Simulation(start, calculator, settings)
    own = identity(simulation, models)
    stages = [out.with_suffix(".equilibration.traj"), out] if settings.equilibrate else [out]
    resumed = [not overwrite and holds_frames_of(path, own) for path in stages]
    for log in (path.with_suffix(".log") for path in stages):
        if not overwrite and log.exists() and not is_thermo_log(log):
            raise ValueError(f"{log} exists, and is not from torchace md; add --overwrite, or choose another --out")
    if settings.move == "atoms" and "magmoms" in calculator.model_of("forces").inputs:
        console.facts({"note": "the moments are held fixed; --move both lets them turn"})
    if settings.temperature is None and settings.move == "atoms" and not start.get_momenta().any():
        console.facts({"note": "the atoms start at rest; --temperature gives them momenta"})
    if settings.equilibrate:
        if overwrite:  # Or a kill would leave the earlier run beside this one's equilibration.
            out.unlink(missing_ok=True)
        first = Simulation(start, calculator, settings.equilibration())
        last = _run_stage(first, stages[0], own, resumed[0], "Equilibrating", console)
        simulation = Simulation(first.state_of(last), calculator, settings)
    _run_stage(simulation, out, own, resumed[-1], "Running", console)


def _run_stage(
    simulation: Simulation, path: Path, own: dict[str, str], resume: bool, title: str, console: Console
) -> Atoms:
    """Returns the last frame."""
    settings = simulation.settings
    method = f"{settings.kind.upper()} by {method_of(settings, simulation.rescaled)}"
    steps = f"in steps of {settings.timestep:g} fs, with a frame every {settings.interval:g} fs"
    console.facts({title.lower(): f"{method}, {settings.time:g} ps {steps}"})
    if resume:
        console.facts({"resuming": f"from the last frame of {path}"})
    log, stopped = ThermoLog(path.with_suffix(".log"), settings), path.with_suffix(".stopped.xyz")
    task = console.start(title, settings.frames + 1)
    try:
        for frame in recorded(simulation, path, own, resume):
            log.add(frame)
            console.bars.advance(task)
    except StoppedError as error:
        write_extxyz([error.atoms], stopped)
        kept = f"{path} has the {len(log)} frames before, and " if len(log) else ""
        raise ValueError(f"{error}. {kept}{stopped} has this structure") from error
    finally:
        console.finish(task)
        log.close()
        if len(log):
            log.plot(path.with_suffix(".png"), method)
    stopped.unlink(missing_ok=True)
    console.facts(log.summary())
    console.facts({"trajectory": f"{path}, {len(log)} frames; its log and plot are beside it"})
    return frame
