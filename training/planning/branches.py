"""Putting the dipoles of periodic frames on one branch, whichever the labels came on."""

from dataclasses import replace

import numpy as np

from torchace import ACE, ModelConfig
from torchace.neighbours import lattice_vectors
from torchace.runtime.predictor import Predictor
from torchace.steps import in_cells

from ..config import TargetConfig
from ..data.dataset import Dataset
from ..objective.branches import modular_targets, on_branches_near
from ..solvers.problems import equations, problems_of

GUIDE_DEGREES, GUIDE_ATOMS = (9, 6), 5000
"""The small model of the Born charges has these degree limits, and is fitted to about this many atoms."""


def on_one_branch(model: ACE, sets: dict[str, Dataset]) -> dict[str, Dataset]:
    """Return the sets with each label of a periodic dipole on the branch that is nearest to a guess.

    The guess is the formal charges' dipole, plus an estimate of the rest. If there are Born charges, a small model of
    them gives that estimate. Otherwise it is the labels' circular mean.
    """
    for name in modular_targets(model, sets["train"]):
        guide = Predictor(_guide(model, name, sets["train"]), None)
        guesses = {
            split: np.array([guide(e.frame.atoms, [name])[name] for e in data.examples]) for split, data in sets.items()
        }
        phases = np.zeros(3, complex)
        for (frame, labels, _), guess in zip(sets["train"].examples, guesses["train"], strict=True):
            phases[frame.atoms.pbc] += np.nan_to_num(
                np.exp(2j * np.pi * in_cells(labels[name][0] - guess, frame.atoms))
            )
        middle = np.angle(phases.round(6) + 0) / (2 * np.pi)
        for split, data in sets.items():
            shifts = [middle[e.frame.atoms.pbc] @ lattice_vectors(e.frame.atoms) for e in data.examples]
            sets = sets | {split: on_branches_near(data, name, guesses[split] + shifts)}
    return sets


def _guide(model: ACE, name: str, data: Dataset) -> ACE:
    """Return the model that makes the guess: the model itself if it has been trained, and otherwise a small one."""
    if any(weight.any() for weight in model.heads[name].parameters()):
        return model
    responses = [target.property for target in data.targets if target.property.derivative == (name, "positions")]
    born = [t.property for t in data.targets if t.property.name == "born_effective_charges" and name == "dipole"]
    responses = responses or [replace(p, derivative=(name, "positions"), charge_rule=None) for p in born]
    config = ModelConfig(
        model.elements,
        model.cutoff,
        max_degree=GUIDE_DEGREES,
        formal_charges=model.config.formal_charges,
        latent_charges=model.config.latent_charges,
    )
    guide = ACE(config, [model.describe(name), *responses])
    if responses:
        problems = problems_of(guide, responses)
        configs = {p.name: TargetConfig() for p in responses}
        rows = [
            (row.X, row.y)
            for batch in data.sample(GUIDE_ATOMS).loader(guide.cutoff)
            for row in equations(guide, problems, configs, batch)
        ]
        if rows:
            X, y = (np.concatenate(parts, axis=-1) for parts in zip(*rows, strict=True))
            layer = problems[0].layer
            layer.assign(layer.coefficients().new_tensor(np.linalg.lstsq(X.T, y, rcond=1e-5)[0]))
    return guide
