"""Fitting the layers, in single precision, to what the complete basis and the constants leave of the labels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchace import ACE, Graph, Property
from torchace.nn.layers import bonds_of
from torchace.nn.network import BINDING
from torchace.private_api.torch_internals import added_to_each
from torchace.responses import by_source, changed, from_gradient, perturb, responding

from ...config import DescentConfig, TargetConfig
from ...data.dataset import Batch, Dataset
from ...objective.loss import LENGTHS, Loss, count, weighted
from ..processes import World
from .base import Descent
from .soap import SOAP

SAMPLE_ATOMS = 3000
STEP_SCALE = 5.0
"""The weights are of order one, so they take steps of this many times the learning rate."""

BINDING_STEEPNESS = 10.0
"""Nine of ten training atoms lack less than e to minus this power of their mean binding energy."""

WARM_UP, PLATEAU = 100, 0.2
"""The rate rises over this many steps, and falls linearly to zero after this fraction of the run."""

MEAN_RATE = (1 + PLATEAU) / 2

DISPLACEMENT = 2e-3
"""The largest change by which a response's share of the gradient is found: in Å, in µB, or of the strain."""


def without_layers(model: ACE) -> ACE:
    linear = deepcopy(model)
    linear.layers = None
    for head in linear.heads.values():
        del head.maps[:]
    linear.rebuild_terms()
    return linear


def learned_part(model: ACE, data: Dataset) -> Dataset:
    """With the targets that the layers have a share in."""
    return data.with_targets([t.property.name for t in data.targets if model.heads[t.property.source].maps])


class LayerDescent(Descent):
    """Minimises the `Loss` of lengths. The labels are what the complete basis and the constants leave."""

    stops_early = False
    leeway = 1.25  # The last epochs have the smallest steps, and an earlier one that seems a little better was lucky.
    typical_norm: Tensor

    def __init__(
        self,
        model: ACE,
        targets: Mapping[str, TargetConfig],
        config: DescentConfig,
        world: World,
        data: Dataset,
        fresh: bool,
        optimizer: str,
    ) -> None:
        targets = {name: targets[name] for name in (target.property.name for target in data.targets)}
        super().__init__(model, targets, config, world)
        self.kind = optimizer
        self.properties = {name: model.describe(name) for name in targets}
        self.steps_per_epoch = -(-len(data) // config.batch_size)
        self.counts = {
            name: max(1, count(torch.from_numpy(data.labels(name)), LENGTHS)) / self.steps_per_epoch for name in targets
        }
        self.loss = Loss(self.properties, targets, _sizes(model, data, self.properties, targets))
        if fresh:
            _scale_radial_functions(model, data, config.radial_smoothness)
            scale_binding(model, data)
            _scale_outputs(model, self.properties, self.loss.sizes)
        self.student = deepcopy(model)
        assert self.student.layers
        self.student.layers.float().requires_grad_(True)
        self.sources = list(dict.fromkeys(target.source for target in self.properties.values()))
        for weight in self.last_weights():
            weight.requires_grad_(True)
        self.register_buffer("typical_norm", torch.zeros(()))

    def last_weights(self) -> list[Tensor]:
        return [last.weight for source in self.sources for last in self.student.heads[source].maps]

    def new_optimizer(self) -> torch.optim.Optimizer:
        kind = torch.optim.AdamW if self.kind == "adam" else SOAP
        return kind(self.free_parameters(), lr=0.0, weight_decay=self.config.weight_decay)

    @torch.no_grad()
    def update_model(self) -> None:
        self.model.load_state_dict(self.student.state_dict())

    def outputs(self, graph: Graph, weights: Sequence[Tensor] | None = None) -> dict[str, Tensor]:
        """The layers' share of each head that has targets."""
        features, heads = self.student.features(graph, weights), self.student.heads
        assert features is not None
        return {name: heads[name].readout(heads[name].learned(features), graph, offset=False) for name in self.sources}

    def predictions(self, graph: Graph, names: list[str]) -> dict[str, Tensor]:
        with responding(graph, [self.properties[name] for name in names]) as (perturbed, with_responses):
            return with_responses(self.outputs(perturbed))

    def training_step(self, batch: Batch, index: int) -> None:
        step, parameters = self.progress.epoch * self.steps_per_epoch + index, self.free
        self.optimizer.zero_grad()
        self.train_losses.append(self.shared_loss(self.gradient(batch, step, parameters) if batch else None).item())

        # A rare large gradient would be remembered by the optimizer for many steps.
        limit = 2 * float(self.typical_norm) or torch.inf
        norm = torch.nn.utils.clip_grad_norm_(parameters, limit, foreach=True).clamp(max=limit)
        self.typical_norm = (torch.lerp(self.typical_norm, norm.float(), 0.1) if step else norm).float()
        remaining = 1 - step / (self.steps_per_epoch * self.config.max_epochs)
        for group in self.optimizer.param_groups:
            group["lr"] = (
                STEP_SCALE * self.config.learning_rate * min((step + 1) / WARM_UP, 1, remaining / (1 - PLATEAU))
            )
        self.optimizer.step()

    def step_loss(self, predictions: Mapping[str, Tensor], batch: Batch) -> Tensor:
        sums = self.loss.sums(predictions, batch, LENGTHS)
        return torch.stack([value / self.counts[name] for name, value in sums.items()]).sum()

    def gradient(self, batch: Batch, step: int, parameters: list[Tensor]) -> Tensor:
        """Set the parameters' gradients, and return the loss.

        A response is the gradient of a scalar s, and enters the loss's gradient as the change of ∇_weights s along one
        direction. A difference gives that at half the cost of differentiating twice. For a tensor, s is one component,
        and the components take turns.
        """
        graph, labels = batch.graph, dict(batch.labels)
        responses = by_source(self.properties.values())
        if not responses or any(target.is_pairwise for target in self.properties.values()):
            loss = self.step_loss(self.predictions(graph, list(labels)), batch)
            loss.backward(inputs=parameters)
            return loss

        perturbed, changes = perturb(graph, {target.by for own in responses.values() for target in own})
        assert self.student.layers
        weights = self.student.layers.weights()  # Both passes share them, and autograd goes on from them only once.
        ends = [x for x in (*weights, self.student.layers.embedding, *self.last_weights()) if x.numel()]
        outputs = self.outputs(perturbed, weights)
        slopes, by_weights = {}, {}
        predictions = {name: outputs[name].detach().requires_grad_() for name in labels if name in outputs}
        for source, own in responses.items():
            by, components = list(dict.fromkeys(target.by for target in own)), outputs[source][0].numel()
            variables, s = [*(changes[name] for name in by), *ends], _component(outputs[source], step)
            found = torch.autograd.grad(s, variables, retain_graph=True, materialize_grads=True)
            slopes[source] = {name: x.requires_grad_() for name, x in zip(by, found, strict=False)}
            by_weights[source] = found[len(by) :]
            for target in own:
                predictions[target.name] = from_gradient(target, slopes[source][target.by], graph)
                labels[target.name] = labels[target.name].unflatten(1, (components, -1))[:, step % components]
        (loss := self.step_loss(predictions, batch._replace(labels=labels))).backward()

        seeds: dict[str, Any] = {name: x.grad for name, x in predictions.items() if name in outputs}
        totals: list[Tensor] = []
        for source in responses:
            direction: dict[str, Any] = {name: x.grad for name, x in slopes[source].items()}
            largest = max(float(x.abs().max()) for x in direction.values()) or 1.0
            size = (-1) ** step * DISPLACEMENT / largest  # With alternating signs, the difference's error averages out.
            moved = self.outputs(changed(graph, {name: size * x for name, x in direction.items()}), weights)
            s = _component(moved[source], step) / size + sum(
                (moved[name] * seeds.pop(name)).sum() for name in list(seeds)
            )
            after = torch.autograd.grad(s, ends, retain_graph=True, materialize_grads=True)
            change = added_to_each(after, by_weights[source], -1 / size)
            totals = added_to_each(totals, change) if totals else change
        torch.autograd.backward(ends, totals, inputs=parameters)
        return loss


def _component(values: Tensor, step: int) -> Tensor:
    """The one whose turn it is, summed over the structures."""
    components = values.sum(0).flatten()
    return components[step % len(components)]


def _sizes(
    model: ACE, data: Dataset, properties: Mapping[str, Property], configs: Mapping[str, TargetConfig]
) -> dict[str, float]:
    """The root mean square of each target's weighted labels. A value with forces is measured by those × 1 Å."""
    squares = defaultdict(list)
    for batch in data.loader(None):
        for name, values in batch.labels.items():
            if name == "energy" and model.layers and model.layers.has_references:
                binding = model.layers.binding[model.atomic_base.species(batch.graph.numbers), None]
                values = values - batch.graph.sum(binding) * (batch.graph.sizes()[:, None] > 1)
            squares[name].append(weighted(values, properties[name], configs[name], batch).square().flatten())
    sizes = {name: float(torch.cat(values).nanmean().sqrt().nan_to_num()) or 1.0 for name, values in squares.items()}
    return sizes | {
        p.source: sizes[p.name]
        for p in properties.values()
        if p.by == "positions" and not p.is_pairwise and p.source in sizes
    }


@torch.no_grad()
def _scale_radial_functions(model: ACE, data: Dataset, smoothness: float) -> None:
    """Such that the atomic base is of order one. As all weights have one size, their scales act as a prior."""
    assert model.layers
    model.layers.gain.copy_(torch.arange(1, len(model.layers.gain) + 1.0)[:, None] ** -smoothness)
    graphs = [batch.graph for batch in data.sample(SAMPLE_ATOMS).loader(model.layers.radial.cutoff)]
    bonds = [bonds_of(model.layers.radial, graph, model.atomic_base.species(graph.numbers)) for graph in graphs]
    square = sum((each.g * model.layers.gain).square().sum() for each in bonds)
    model.layers.gain *= 0.5 * (sum(len(graph.numbers) for graph in graphs) / max(float(square), 1e-12)) ** 0.5


@torch.no_grad()
def scale_binding(model: ACE, data: Dataset) -> None:
    """Such that all but the loosest atoms of the data have the whole mean binding energy."""
    if model.layers is None or not model.layers.has_references:
        return
    found = [model.features(batch.graph) for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff)]
    squares = torch.cat([features[BINDING][0].square().sum(1) for features in found if features])
    if (bonded := squares[squares > 1e-12]).numel():
        model.layers.binding_width.copy_(bonded.quantile(0.1) / BINDING_STEEPNESS)


@torch.no_grad()
def _scale_outputs(model: ACE, properties: Mapping[str, Property], sizes: Mapping[str, float]) -> None:
    random = torch.Generator().manual_seed(0)
    for target in sorted(properties.values(), key=lambda p: p.name == p.source):
        for last in model.heads[target.source].maps:
            last.scale.fill_(sizes[target.name])
            last.weight.normal_(0, 0.1, generator=random)
