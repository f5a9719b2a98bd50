"""From a config and its frames to a model that is ready to be fitted."""

from dataclasses import replace

from torchace import ACE
from torchace.io.frames import Frame
from torchace.model.unlabelled import mask_unlabelled

from ..config import BasisConfig, TrainConfig
from ..data.dataset import Dataset
from ..solvers.problems import drop_unlabelled
from .branches import on_one_branch
from .choices import choose_model
from .memory import require_memory, require_neighbours
from .references import hold_references, renew_references, with_references
from .task import datasets, define_task
from .training_domain import training_domain


def set_up(
    config: TrainConfig, frames: dict[str, list[Frame]], initial: ACE | None = None
) -> tuple[TrainConfig, ACE, dict[str, Dataset]]:
    """Return the config with every choice made, the model before the fit, and the sets of data by name."""
    references = config.model.reference_energies
    config, targets = define_task(config, frames["train"], initial)
    sets = datasets(frames, targets, config)
    if initial is None:
        chosen = with_references(choose_model(config, sets["train"]), sets["train"])
        config = replace(config, model=chosen, basis=BasisConfig())
    for data in sets.values():
        data.require_elements(config.model.elements or ())
        require_neighbours(data, config.model.cutoff or 0.0)
    require_memory(config, sets["train"], initial)

    if initial is None:
        model = ACE(config.model, [target.property for target in targets], seed=0)  # config.seed is for the data.
        hold_references(model, model.reference_energies)
    else:
        model = initial
        renew_references(model, references, sets["train"])
        config = replace(config, model=model.config)
    drop_unlabelled(model, sets["train"])
    model.metadata |= training_domain(model, sets["train"], fresh=initial is None)
    mask_unlabelled(model)
    model.metadata.setdefault("labels", {}).update({target.property.name: target.reading() for target in targets})
    return config, model, on_one_branch(model, sets)
