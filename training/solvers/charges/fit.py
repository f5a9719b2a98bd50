"""The descent on the few weights of the charges. The rest of the model is then fitted to what those leave."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchace import ACE, Property
from torchace.coulomb.charges import FAR, OVERSHOOT
from torchace.io.console import Console
from torchace.runtime.domain import is_condensed

from ...config import TargetConfig
from ...data.dataset import Batch, Dataset
from ...data.split import covering_sample
from ..problems import remainders
from .effort import Effort
from .misfit import Misfit
from .shares import Shares, charges_alone, copy_charges, informative, shares_of
from .unknowns import Unknowns, electronegativities

BATCH_ATOMS = 250

UNKNOWNS_PER_STEP, STEP, DAMPING = 5, 1e-6, 1e-3
"""Of the Gauss-Newton matrix: the most unknowns for which it pays, its differences, and its ridge over the loss."""

FIRST_ROUNDS, FURTHER_ROUNDS = 2, 2
"""For each candidate, and then for the best. Each round chooses the noise levels anew."""

WIDTH_FACTORS = (1.0, 1.5, 2.2)
"""An equilibrated atom is at least as hard as its Gaussian, so soft atoms need wide ones. Crystals and liquids do
without the first, whose mesh costs three times as much."""

IONS_HANDICAP = 0.1
"""Log evidence for each label. Molecules keep their charges, unless ions lower the errors by about this share."""

MARGIN = 0.5
"""Of the range of χ and c in training: by how much their limits lie beyond it."""

UNPLACED = {"fixed": 1.0, "learned": 0.01, "equilibrated": 1.0}
"""e: by how much Z and c are expected to miss a structure's total charge."""


class Candidate:
    """One way to make the charges, with a small model of its own."""

    def __init__(
        self, model: ACE, batches: list[Batch], targets: dict[str, Property], with_ions: bool, kept: int = 0
    ) -> None:
        self.model, self.with_ions = model, with_ions
        self.shares = [Shares(model, batch.graph, targets) for batch in batches]
        self.unknowns = Unknowns(model, [batch.graph for batch in batches], with_ions, kept)
        self.x = np.zeros(len(self.unknowns))

    def predictions(self) -> tuple[list[dict[str, Tensor]], Tensor]:
        shares, unplaced = zip(*(share() for share in self.shares), strict=True)
        return list(shares), torch.cat(unplaced)

    @torch.no_grad()
    def adapt(self, misfit: Misfit) -> float:
        self.unknowns.assign(torch.from_numpy(self.x))
        return misfit.adapt(self.predictions()[0]) - IONS_HANDICAP * self.with_ions

    def descend(self, misfit: Misfit, steps: int) -> None:
        """L-BFGS, in variables along which the loss is about equally curved."""
        self.adapt(misfit)
        start, scaling = torch.from_numpy(self.x), self._scaling(misfit, steps)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._loss(start + scaling @ torch.from_numpy(point), misfit)
            return value, (slope @ scaling).numpy()

        options = {"maxfun": steps, "maxiter": steps, "maxcor": 100, "ftol": 1e-7}
        found = minimize(loss, np.zeros_like(self.x), method="L-BFGS-B", jac=True, options=options).x
        self.x = (start + scaling @ torch.from_numpy(found)).numpy()
        self.unknowns.assign(torch.from_numpy(self.x))

    def _errors(self, x: Tensor, misfit: Misfit) -> Tensor:
        assert self.model.electrostatics is not None
        self.unknowns.assign(x)
        shares, unplaced = self.predictions()
        return torch.cat([misfit(shares), self.with_ions * unplaced / UNPLACED[self.model.electrostatics.kind]])

    @torch.no_grad()
    def _scaling(self, misfit: Misfit, steps: int) -> Tensor:
        """The inverse root of the Gauss-Newton matrix, unless that would cost far more than the steps."""
        x, identity = torch.from_numpy(self.x), torch.eye(len(self.x), dtype=torch.float64)
        if len(x) > UNKNOWNS_PER_STEP * steps:
            return identity
        errors = self._errors(x, misfit)
        J = misfit.project(torch.stack([self._errors(x + STEP * unit, misfit) - errors for unit in identity]) / STEP)
        damping = 1 + misfit.project(errors).square().sum() * DAMPING
        R = torch.linalg.qr(torch.cat([J.T, damping.sqrt() * identity]), mode="r")[1]
        return torch.linalg.solve_triangular(R, identity, upper=True)

    @torch.enable_grad()
    def _loss(self, x: Tensor, misfit: Misfit) -> tuple[float, Tensor]:
        """With its slope."""
        tensors = self.unknowns.tensors
        for tensor in tensors:
            tensor.requires_grad_(True)
        loss = misfit.project(self._errors(x, misfit)).square().sum()
        by_tensors = torch.autograd.grad(loss, tensors, materialize_grads=True)
        for tensor in tensors:
            tensor.requires_grad_(False)
        (slope,) = torch.autograd.grad(self.unknowns.values(x.requires_grad_()), x, by_tensors)
        return float(loss.detach() + x.detach() @ x.detach()), slope + 2 * x.detach()


def fit_charges(
    model: ACE,
    data: Dataset,
    configs: Mapping[str, TargetConfig],
    fresh: bool,
    console: Console,
    effort: Effort,
    kept: int,
) -> dict[str, str]:
    """Change the model's charges in place, and return what was found, in words.

    Args:
        fresh: Whether the model is new. Otherwise it is held near the charges that it has.
        kept: Structures of the model's first so many elements keep their charges exactly.
    """
    targets = informative(model, [target.property for target in data.targets])
    if not targets and not fresh:
        return {}
    if not targets:
        raise ValueError("electrostatics needs labels of energies, forces, dipoles, Born charges or atomic charges")
    trained = informative(model, [model.describe(name) for name in model.metadata.get("labels", ())])
    lacking = {model.source(name) for name in trained} - {model.source(name) for name in targets}
    if lacking and not fresh:
        return {"charges": f"kept as they are, since there are no new labels of {', '.join(sorted(lacking))}"}
    small = charges_alone(model)
    sample = _without_charges(model, small, covering_sample(data, effort.atoms).with_targets(targets), targets)
    batches = list(sample.loader(model.cutoff, max(1, round(BATCH_ATOMS / sample.sizes().mean()))))
    small.get_buffer("electrostatics.limits")[kept:] = torch.tensor([-FAR, FAR])
    candidates = [Candidate(each, batches, targets, ions, kept) for each, ions in _variants(small, sample, fresh)]
    best, notes = candidates[0], dict[str, str]()
    if len(best.unknowns):
        misfit = Misfit(model, sample, batches, targets, configs, effort.stand_in_size)
        steps = effort.steps(int(sample.sizes().sum()))
        for candidate in console.track(candidates, "Trying charges"):
            if fresh:
                candidate.unknowns.start_from_electronegativities()
            for _ in range(FIRST_ROUNDS):
                candidate.descend(misfit, steps)
        if len(candidates) > 1:
            best = max(candidates, key=lambda candidate: candidate.adapt(misfit))
        for _ in console.track(range(FURTHER_ROUNDS), "Fitting charges"):
            best.descend(misfit, steps)
        if best.unknowns.is_free.all():
            _place_the_rest(best)
        if fresh and all(target.source == "energy" for target in targets.values()):
            notes = _choose_sign(best, batches)
    _set_limits(best.model, data, None if fresh else model, kept)
    copy_charges(best.model, model)
    return {"charges": _describe(best, batches)} | notes


@torch.no_grad()
def _without_charges(model: ACE, small: ACE, data: Dataset, targets: dict[str, Property]) -> Dataset:
    """Its labels less all that the model gives besides the charges' shares."""
    left = remainders(model, data)
    for old, new in zip(data.examples, left.examples, strict=True):
        graph = small.graph(old.frame.atoms)
        shares = shares_of(small, graph, targets)[0]
        for name, label in old.labels.items():
            if targets[name] == model.describe(name):
                new.labels[name] += shares[name].numpy(force=True).reshape(label.shape)
            else:  # Its own expansion does not build on the charges.
                new.labels[name] = label - np.outer(small.heads["charges"].readout.offset(graph), np.eye(3))
    return left


def _variants(small: ACE, data: Dataset, fresh: bool) -> list[tuple[ACE, bool]]:
    """Models to start from, and whether their Z and c are to be fitted."""
    assert small.electrostatics is not None
    kind = small.electrostatics.kind
    if kind == "fixed":
        return [(small, True)]
    factors: tuple[float, ...] = (1.0,)
    if fresh and small.config.charge_width is None:
        condensed = all(is_condensed(example.frame.atoms, small.cutoff) for example in data.examples)
        factors = WIDTH_FACTORS[1:] if condensed else WIDTH_FACTORS
    choices = [(factors[0], False), (factors[0], True)] if kind == "learned" else [(x, False) for x in factors]
    variants = [(deepcopy(small), with_ions) for _, with_ions in choices]
    for (copy, _), (factor, _) in zip(variants, choices, strict=True):
        copy.get_buffer("electrostatics.width").mul_(factor)
    return variants


@torch.no_grad()
def _place_the_rest(candidate: Candidate) -> None:
    """A constant that is added to every Z changes no charge. This one leaves none to be spread evenly, on average."""
    assert candidate.model.electrostatics is not None
    candidate.model.electrostatics.fixed += candidate.predictions()[1].sum() / len(candidate.unknowns.species)


@torch.no_grad()
def _charges(model: ACE, batches: list[Batch]) -> Tensor:
    return torch.cat([model(batch.graph, ["charges"])["charges"] for batch in batches])


@torch.no_grad()
def _choose_sign(candidate: Candidate, batches: list[Batch]) -> dict[str, str]:
    """Opposite charges have the same energy, unless some are given. The electronegative elements get the negative."""
    model, species = candidate.model, candidate.unknowns.species
    assert model.electrostatics is not None
    if _charges(model, batches) @ electronegativities(model, species)[species] <= 0:
        return {}
    if model.config.formal_charges or model.config.fixed_charges or any(b.graph.total_charge.any() for b in batches):
        return {"warning on charges": "the electronegative elements are positive; labels of dipoles would fix the sign"}
    model.electrostatics.fixed.neg_()
    for name in model.electrostatics.sites:
        model.heads[name].contraction.expansions[0].weight.neg_()
    return {}


@torch.no_grad()
def _set_limits(model: ACE, data: Dataset, before: ACE | None, kept: int) -> None:
    """Around the values in all training frames, and those of the model that it started from."""
    charges = model.electrostatics
    assert charges is not None
    if not charges.sites:
        return
    low, high = (torch.full_like(charges.limits[:, :, 0], sign * FAR) for sign in (1, -1))
    for batch in data.loader(model.cutoff):
        environment = model.environment(batch.graph, charges.sites)
        G = torch.cat([model.heads[n](environment, model.heads[n].contraction.fold()) for n in charges.sites], dim=1)
        for limit, reduction in ((low, "amin"), (high, "amax")):
            limit.scatter_reduce_(0, environment.species[:, None].expand_as(G), G, reduction)
    margin = MARGIN * (high - low).clamp(min=0) + torch.tensor([OVERSHOOT[name] for name in charges.sites])
    low, high = low - margin, high + margin
    if before is not None and before.electrostatics is not None:
        low, high = (
            low.minimum(before.electrostatics.limits[:, :, 0]),
            high.maximum(before.electrostatics.limits[:, :, 1]),
        )
    charges.limits[kept:] = torch.stack([low.minimum(high), high.maximum(low)], dim=2)[kept:]


def _describe(candidate: Candidate, batches: list[Batch]) -> str:
    model, species = candidate.model, candidate.unknowns.species
    assert model.electrostatics is not None
    q = _charges(model, batches)
    means = ", ".join(f"{model.elements[k]} {q[species == k].mean():+.2f}" for k in species.unique().tolist())
    text = f"{float(model.electrostatics.width):.2g} Å wide; on average {means} e"
    if model.electrostatics.kind == "learned":
        text += "; molecules can be ions" if candidate.with_ions else "; they move only within molecules"
    return text
