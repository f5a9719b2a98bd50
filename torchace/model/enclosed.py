"""A model that is called through a module around it, such as a subclass of `PropertyModule` or one with hooks."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from ..graph import Graph
from ..nn import Readout
from ..runtime.base import ChargeCarrier, Model, requested


class EnclosedModel(Model):
    """A model that predicts by calling `module`, and describes itself as `module.model` does."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module: Any = module
        inner = module.model
        self.properties, self.on_request, self.inputs = inner.properties, inner.on_request, inner.inputs
        self.metadata, self.by_products = inner.metadata, inner.by_products

    def forward(self, graph: Graph, properties: Iterable[str] | None = None) -> dict[str, Tensor]:
        return self.module(graph, requested(self, properties))

    @property
    def cutoff(self) -> float:
        return self.module.model.cutoff

    @property
    def expansion_cutoff(self) -> float:
        return self.module.model.expansion_cutoff

    @property
    def elements(self) -> tuple[str, ...]:
        return self.module.model.elements

    @property
    def reference_energies(self) -> dict[str, float]:
        return self.module.model.reference_energies

    @property
    def is_customised(self) -> bool:
        return True

    def in_precision(self, dtype: torch.dtype) -> Self:
        self.module.model.in_precision(dtype)
        return self

    def readout_of(self, source: str) -> Readout | None:
        return self.module.model.readout_of(source)

    def charge_carriers(self) -> list[ChargeCarrier] | None:
        return self.module.model.charge_carriers()
