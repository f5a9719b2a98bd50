"""`torchace convert`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.io.console import Console

from .arguments import DATA_SUFFIXES, EXPORT_FORMATS

SUMMARY = "turn a PACE, SNAP or MTP potential into a model"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("potential", type=Path, metavar="POTENTIAL", help="a .yace, .ace, .snapcoeff or .mtp file")
    parser.add_argument("--elements", nargs="+", help="the symbols of its species, in order; an MTP needs them")
    parser.add_argument("--parameters", type=Path, metavar="FILE", help="SNAP's .snapparam, if it has another name")
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")


def run(arguments: Namespace) -> None:
    if arguments.out.suffix in (*EXPORT_FORMATS, *DATA_SUFFIXES):
        raise ValueError(f"{arguments.out} is no name for a model file; use .pt, and `torchace export` from there")

    from torchace import convert, save
    from torchace.io.file_kinds import MODEL
    from torchace.io.safe_write import claimed

    from ..output.description import describe_model

    with claimed({arguments.out: MODEL}, {"the potential": [arguments.potential, arguments.parameters]}):
        model = convert(arguments.potential, arguments.elements, parameters=arguments.parameters)
        save(model, arguments.out)
    Console().facts(describe_model(model))
    script = arguments.potential.with_suffix(".snap")
    if script.is_file() and b"zbl" in script.read_bytes():
        print(f"{script.name} overlays a ZBL potential in LAMMPS, which is not part of the converted model")
    print(f"Wrote {arguments.out}")
