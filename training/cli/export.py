"""`torchace export`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from torchace.options.option import Placeholder, Role
from torchace.options.shared import TermsConfig
from torchace.options.values import from_options

from .command import MODEL, Command

EXPORT_FORMATS = {".ts": "torchscript", ".pt2": "pt2", ".yace": "yace"}
DATA_SUFFIXES = (".xyz", ".extxyz", ".traj", ".db", ".yaml", ".ckpt", ".ace", ".snapcoeff", ".snapparam", ".mtp")


@dataclass(frozen=True)
class ExportConfig(TermsConfig):
    """The options of `torchace export`.

    Args:
        out: The file to write.
        format: The format of that file. By default it follows from its name.
        batched: Make a pt2 program take several structures at once.
    """

    out: Annotated[str, Role.PATH, Placeholder("FILE")]
    format: Literal["torchscript", "pt2", "yace", "metatomic"] | None = None
    batched: bool = False


def run(options: dict[str, Any], path: str) -> None:
    config = from_options(ExportConfig, options)
    out = Path(config.out)
    suggested = EXPORT_FORMATS.get(out.suffix)
    format: Any = config.format or suggested or "torchscript"
    if suggested not in (None, format) or out.suffix in DATA_SUFFIXES:
        raise ValueError(f"{out} is no name for a {format} file")

    from torchace import export, load
    from torchace.io.safe_write import require_distinct

    require_distinct(out, {"the model": path})
    model = load(path, config.terms)
    error = export(model, out, format, batched=config.batched)
    print(f"Wrote {out}")
    if format == "yace":
        print(f"The radial functions are projected with a relative error of {error:.1e}" if error else "It is exact")
        if others := [name for name in model.heads if name != "energy"]:
            print(f"The format holds only the energy, so it leaves out: {', '.join(others)}")


COMMAND = Command("export", "write a model for use without torchace", (MODEL,), ExportConfig, run)
