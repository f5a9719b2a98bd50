"""`torchace convert`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from torchace.io.console import Console
from torchace.options.option import Placeholder, Role
from torchace.options.stated import RecordsStated
from torchace.options.values import from_options

from .command import Argument, Command
from .export import DATA_SUFFIXES, EXPORT_FORMATS


@dataclass(frozen=True)
class ConvertConfig(RecordsStated):
    """The options of `torchace convert`.

    Args:
        out: The model file to write.
        elements: The symbols of the potential's species, in order. An MTP needs them.
        parameters: SNAP's .snapparam file, if its name is not that of the coefficients.
    """

    out: Annotated[str, Role.PATH, Placeholder("MODEL")]
    elements: Annotated[tuple[str, ...] | None, Placeholder("SYMBOL")] = None
    parameters: Annotated[str | None, Role.PATH, Placeholder("FILE")] = None

    def __post_init__(self, _stated: object) -> None:
        if Path(self.out).suffix in (*EXPORT_FORMATS, *DATA_SUFFIXES):
            raise ValueError(f"{self.out} is no name for a model file; use .pt, and `torchace export` from there")


def run(options: dict[str, Any], potential: str) -> None:
    config = from_options(ConvertConfig, options)

    from torchace import convert, save
    from torchace.io.file_kinds import FileKind
    from torchace.io.safe_write import claimed

    from ..output.description import describe_model

    kind = FileKind("a model from torchace convert", _is_only_converted)
    with claimed({Path(config.out): kind}, {"the potential": [potential, config.parameters]}):
        model = convert(potential, config.elements, parameters=config.parameters)
        save(model, config.out)
    Console().facts(describe_model(model))
    script = Path(potential).with_suffix(".snap")
    if script.is_file() and b"zbl" in script.read_bytes():
        print(f"{script.name} overlays a ZBL potential in LAMMPS, which is not part of the converted model")
    print(f"Wrote {config.out}")


def _is_only_converted(path: Path) -> bool:
    """Return whether a file holds a converted model that has not been trained since, and so can be made again."""
    from torchace.io.model_file import read_archive

    metadata = read_archive(path)["metadata"]
    return "converted from" in metadata and not metadata.get("labels")


COMMAND = Command(
    "convert",
    "turn a PACE, SNAP or MTP potential into a model",
    (Argument("POTENTIAL", "A .yace, .ace, .snapcoeff or .mtp file."),),
    ConvertConfig,
    run,
)
