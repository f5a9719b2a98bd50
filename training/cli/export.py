"""`torchace export`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .arguments import DATA_SUFFIXES, EXPORT_FORMATS, add_model

SUMMARY = "write a model for use without torchace"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--format",
        choices=[*EXPORT_FORMATS.values(), "metatomic"],
        help="by default it follows from the name of the file",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the file to write")
    parser.add_argument("--batched", action="store_true", help="make a pt2 program take several structures at once")


def run(arguments: Namespace) -> None:
    suggested = EXPORT_FORMATS.get(arguments.out.suffix)
    kind: Any = arguments.format or suggested or "torchscript"
    if suggested not in (None, kind) or arguments.out.suffix in DATA_SUFFIXES:
        raise ValueError(f"{arguments.out} is no name for a {kind} file")

    from torchace import export, load
    from torchace.io.safe_write import require_distinct

    require_distinct(arguments.out, {"the model": arguments.model})
    model = load(arguments.model)
    error = export(model, arguments.out, kind, batched=arguments.batched)
    print(f"Wrote {arguments.out}")
    if kind == "yace":
        print(f"The radial functions are projected with a relative error of {error:.1e}" if error else "It is exact")
        if others := [name for name in model.heads if name != "energy"]:
            print(f"The format holds only the energy, so it leaves out: {', '.join(others)}")
