"""`torchace inspect`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from torchace.io.console import Console
from torchace.options.option import Placeholder, Role
from torchace.options.shared import ReadingConfig, TermsConfig
from torchace.options.values import from_options

from ..config import TargetConfig
from .command import Argument, Command


@dataclass(frozen=True)
class InspectConfig(ReadingConfig, TermsConfig):
    """The options of `torchace inspect`.

    Args:
        out: Write what was read to this extended XYZ file, in ASE's names and units.
        moments_as_input: Make the labels magmoms the frames' initial_magmoms.
        properties: Say how labels are to be read, with --properties.NAME.key, .unit, .sign and .order.
    """

    out: Annotated[str | None, Role.PATH, Placeholder("XYZ")] = None
    moments_as_input: bool = False
    properties: dict[str, TargetConfig] = field(default_factory=dict)


def run(options: dict[str, Any], files: list[str]) -> None:
    config = from_options(InspectConfig, options)

    from torchace.io.model_file import load_models
    from torchace.io.supplements import Reading
    from torchace.io.writing import frames_output

    from ..output.inspection import inspect

    paths, out = [Path(file) for file in files], Path(config.out) if config.out else None
    if config.terms:  # A model is described without them, so this only shows whether they are the right ones.
        load_models(paths, config.terms)
    reading = Reading(config.elements, config.total_charge, config.cell or None, config.moments_as_input)
    with frames_output(out, "inspect", None, paths, "a file that is being read"):
        inspect(paths, reading, config.properties, out, Console())


COMMAND = Command(
    "inspect",
    "describe a data file or a model, or convert a data file",
    (Argument("FILE|MODEL", "Structures in any format that train reads, or a model.", is_repeated=True),),
    InspectConfig,
    run,
)
