"""Exporting a model for use without torchace. docs/export.md describes the inputs and outputs."""

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, get_args

import torch
from torch.export import Dim

from ..private_api.torch_internals import is_dtype_check, traced_assert
from ..runtime.base import Model
from .file_kinds import EXPORT
from .model_file import as_any_model, require_ace
from .safe_write import replacing
from .traceable import checked_trace
from .tracing import charge_width, complaints, example_inputs, exported

__all__ = ["export"]

Format = Literal["torchscript", "pt2", "yace", "metatomic"]

SUFFIXES: dict[str, Format] = {".pt2": "pt2", ".yace": "yace"}
"""The formats that these endings of a file's name suggest."""


@torch.inference_mode(False)  # Tracing the forces needs autograd.
def export(
    model: torch.nn.Module | str | os.PathLike[str],
    path: str | os.PathLike[str],
    format: Format = "torchscript",
    *,
    batched: bool = False,
) -> float:
    """Write a model as a file that torch alone or an engine with metatomic can run, or its energy for PACE.

    Args:
        model: An `ACE` or the path of one, a `PropertyModule`, or a network that ends in `Readout`s.
        path: The file to write.
        format: `torchscript` for `torch.jit.load`, `pt2` for `torch.export.load`, `yace` or `metatomic`. A
            path whose ending suggests another format gives a warning.
        batched: Make a `pt2` program take several structures, with `batch`. TorchScript always takes both forms.

    Returns:
        The relative error of the radial functions in the file: zero, unless `yace` had to project them.
    """
    if format not in get_args(Format):
        raise ValueError(f"unknown export format {format!r}; choose 'torchscript', 'pt2', 'yace' or 'metatomic'")
    if (suggested := SUFFIXES.get(Path(path).suffix, format)) != format:
        warnings.warn(f"{path} gets the format {format!r}; did you mean format={suggested!r}?", stacklevel=3)
    if batched and format == "yace":
        raise ValueError("batched is an option of the pt2 format")
    inputs, model = {"the model": model}, as_any_model(model)
    if format == "yace":
        from .potentials.yace_writer import write_yace

        expansion = require_ace(model, "the yace format holds an ACE, and no network of your own")
        with replacing(path, EXPORT, inputs) as temporary, temporary.open("wb") as file:
            return write_yace(expansion, file)
    if format == "pt2" and charge_width(model):
        raise ValueError("a pt2 program cannot hold electrostatics, whose sums depend on the cell; use torchscript")
    if format == "metatomic":
        if find_spec("metatomic") is None:
            raise ValueError("the metatomic format needs metatomic-torch; install the extra 'metatomic'")
        from .metatomic import write_metatomic

        with replacing(path, EXPORT, inputs) as temporary:
            write_metatomic(model, temporary)
        return 0.0
    with replacing(path, EXPORT, inputs) as temporary, temporary.open("wb") as file:
        if format == "torchscript":
            from .torchscript import write_torchscript

            write_torchscript(model, file)
        else:
            torch.export.save(_program(model, batched), file, extra_files={"cutoff": repr(model.cutoff)})
    return 0.0


def _program(model: Model, batched: bool) -> torch.export.ExportedProgram:
    inputs = example_inputs(model, batched)
    atoms, edges = {0: Dim.DYNAMIC}, {1: Dim.DYNAMIC}
    structures = {0: Dim.DYNAMIC} if batched else None
    axes = {"edge_index": edges, "cell": structures, "pbc": structures, "total_charge": structures}
    axes |= {name: structures for name, tensor in model.inputs.items() if not tensor.per_atom}
    shapes = {name: axes.get(name, atoms) for name in inputs}
    program = torch.export.export(_Program(model, inputs), (inputs,), dynamic_shapes=(shapes,), strict=False)
    for node in list(program.graph.nodes):
        # These would insist on the example's dtypes, but shifts may be integers or floats.
        if is_dtype_check(node):
            program.graph.erase_node(node)
        # Tracebacks would put the paths of this installation into the file.
        node.meta.pop("stack_trace", None)
    program.graph_module.recompile()
    return program


class _Program(torch.nn.Module):
    """The module that a pt2 program holds: a trace with named inputs and outputs, whose checks raise errors."""

    def __init__(self, model: Model, example: dict[str, torch.Tensor]) -> None:
        super().__init__()
        self.traced, self.complaints = checked_trace(model, example), complaints(model)
        self.inputs, self.outputs = list(example), list(exported(model))

    def forward(self, inputs: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        values = self.traced(*(inputs[name] for name in self.inputs))
        for passed, complaint in zip(values, self.complaints, strict=False):
            traced_assert(passed, complaint)
        return dict(zip(self.outputs, values[len(self.complaints) :], strict=True))
