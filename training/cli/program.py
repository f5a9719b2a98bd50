"""The `torchace` command. Each subcommand imports what it needs, so that help and usage errors come at once."""

import argparse
import ctypes
import io
import json
import os
import platform
import re
import sys
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from torchace import __version__

from ..config import TrainConfig
from ..output.console import Console
from ..parsing import command_line_options, config_parser, configured, read_config

FORMATS = {".ts": "torchscript", ".pt2": "pt2", ".yace": "yace"}
DATA_SUFFIXES = (".xyz", ".extxyz", ".traj", ".db", ".yaml", ".ckpt", ".ace", ".snapcoeff", ".snapparam", ".mtp")

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def _train(_: argparse.Namespace, rest: Sequence[str]) -> None:
    if {"-h", "--help"} & set(rest):
        config_parser().print_help()
        return
    files, options = command_line_options(rest)
    if len(files) > 1:
        raise ValueError(f"expected at most one config file, but got {', '.join(files)}")
    config = configured(read_config(files[0]) if files else TrainConfig(), options)

    from ..run import train

    train(config)


def _evaluate(arguments: argparse.Namespace, rest: Sequence[str]) -> None:
    extra, options = command_line_options(rest)
    if extra or options.keys() - {"properties"}:
        raise ValueError(f"unrecognized arguments: {' '.join(rest)}")
    configured(TrainConfig(), options)

    from ..evaluation import ERROR_COLUMNS, error_rows, evaluate

    console = Console(quiet=arguments.json)
    metrics = evaluate(
        arguments.model, arguments.files, options.get("properties"), **_reading(arguments), console=console
    )
    console.table(ERROR_COLUMNS[1:], [row[1:] for row in error_rows({"": metrics})])
    if arguments.json:
        print(json.dumps(metrics, indent=1))


def _predict(arguments: argparse.Namespace, _: Sequence[str]) -> None:
    from ..prediction import most_uncertain, predict

    _protect_inputs(arguments.out, arguments.model)
    frames = predict(
        arguments.model,
        arguments.files,
        arguments.out,
        uncertainty=arguments.uncertainty,
        **_reading(arguments),
        console=Console(),
    )
    Console().facts(most_uncertain(frames) if arguments.uncertainty else {})
    print(f"Wrote {len(frames)} frames to {arguments.out}")


def _export(arguments: argparse.Namespace, _: Sequence[str]) -> None:
    from torchace import export, load

    _protect_inputs(arguments.out, arguments.model)
    suggested = FORMATS.get(arguments.out.suffix)
    kind: Any = arguments.format or suggested or "torchscript"
    if suggested not in (None, kind) or (arguments.out.suffix in DATA_SUFFIXES):
        raise ValueError(f"{arguments.out} is no name for a {kind} file")
    model = load(arguments.model)
    error = export(model, arguments.out, kind, batched=arguments.batched)
    print(f"Wrote {arguments.out}")
    if kind == "yace":
        print(f"The radial functions are projected with a relative error of {error:.1e}" if error else "It is exact")
        if others := [name for name in model.heads if name != "energy"]:
            print(f"The format holds only the energy, so it leaves out: {', '.join(others)}")


def _convert(arguments: argparse.Namespace, _: Sequence[str]) -> None:
    from torchace import convert, save

    from ..output.description import describe_model

    _protect_inputs(arguments.out, arguments.parameters or arguments.potential)
    if arguments.out.suffix in (*FORMATS, *DATA_SUFFIXES):
        raise ValueError(f"{arguments.out} is no name for a model file; use .pt, and `torchace export` from there")
    model = convert(arguments.potential, arguments.elements, parameters=arguments.parameters)
    save(model, arguments.out)
    Console().facts(describe_model(model))
    script = arguments.potential.with_suffix(".snap")
    if script.is_file() and b"zbl" in script.read_bytes():
        print(f"{script.name} overlays a ZBL potential in LAMMPS, which is not part of the converted model")
    print(f"Wrote {arguments.out}")


def _inspect(arguments: argparse.Namespace, _: Sequence[str]) -> None:
    from ..data.frames import Reading
    from .inspect import inspect

    inspect(arguments.files, Reading(arguments.elements or (), arguments.total_charge), Console())


def _spectra(arguments: argparse.Namespace, _: Sequence[str]) -> None:
    from .spectra import spectra

    spectra(arguments, Console())


def _reading(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"elements": arguments.elements, "total_charge": arguments.total_charge}


def _protect_inputs(out: Path, model: Path) -> None:
    if out.resolve() == model.resolve():
        raise ValueError(f"--out {out} would overwrite the model or potential that is being read")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchace", description="Atomic cluster expansions of energies and tensors.")
    parser.add_argument("--version", action="version", version=f"torchace {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    commands.add_parser("train", help="fit a model to labelled structures", add_help=False).set_defaults(run=_train)

    evaluate = commands.add_parser(
        "evaluate",
        help="show a model's errors on labelled structures",
        epilog="Labels are read as in training. Change that with --properties.NAME.key, .unit and .order.",
    )
    evaluate.set_defaults(run=_evaluate)
    predict = commands.add_parser("predict", help="write structures with a model's predictions")
    predict.set_defaults(run=_predict)
    export = commands.add_parser("export", help="write a model for use without torchace")
    export.set_defaults(run=_export)
    for command in (evaluate, predict, export):
        command.add_argument("model", type=Path, metavar="MODEL", help="a model file or a checkpoint")
    for command in (evaluate, predict):
        command.add_argument(
            "files", type=Path, nargs="+", metavar="FILE", help="structures, in any format that train reads"
        )
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")
    predict.add_argument("--out", type=Path, required=True, metavar="FILE", help="an extended XYZ file to write")
    predict.add_argument("--uncertainty", action="store_true", help="add uncertainties, and rank the frames by them")
    export.add_argument(
        "--format", choices=list(FORMATS.values()), help="by default it follows from the name of the file"
    )
    export.add_argument("--out", type=Path, required=True, metavar="FILE", help="the file to write")
    export.add_argument("--batched", action="store_true", help="make a pt2 program take several structures at once")

    convert = commands.add_parser("convert", help="turn a PACE, SNAP or MTP potential into a model")
    convert.set_defaults(run=_convert)
    convert.add_argument("potential", type=Path, metavar="POTENTIAL", help="a .yace, .ace, .snapcoeff or .mtp file")
    convert.add_argument("--elements", nargs="+", help="the symbols of its species, in order; an MTP needs them")
    convert.add_argument("--parameters", type=Path, metavar="FILE", help="SNAP's .snapparam, if it has another name")
    convert.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")

    inspect = commands.add_parser("inspect", help="describe a data file or a model")
    inspect.set_defaults(run=_inspect)
    inspect.add_argument("files", type=Path, nargs="+", metavar="FILE|MODEL")

    spectra = commands.add_parser("spectra", help="compute infrared and Raman spectra of a structure or a trajectory")
    spectra.set_defaults(run=_spectra)
    spectra.add_argument("models", type=Path, nargs="+", metavar="MODEL", help="of the energy and of the tensors")
    spectra.add_argument("file", type=Path, metavar="FILE", help="one structure, or with --timestep a trajectory")
    spectra.add_argument("--out", type=Path, default="spectrum.csv", metavar="CSV", help="the plot goes beside it")
    spectra.add_argument("--timestep", type=float, metavar="FS", help="the time between two frames of the file")
    spectra.add_argument("--temperature", type=float, metavar="K", help="by default from the trajectory's momenta")
    spectra.add_argument("--width", type=float, default=20.0, metavar="1/CM", help="of a line; by default 20")
    spectra.add_argument("--no-relax", action="store_true", help="take the structure as it is, without relaxing it")

    for command in (evaluate, predict, inspect, spectra):
        command.add_argument("--elements", nargs="+", help="the symbols of a file's integer types, in order")
        command.add_argument("--total-charge", "--total_charge", type=float, metavar="E", help="of frames without one")
    for command in commands.choices.values():
        command.set_defaults(flags=re.findall(r"--[\w-]+", command.format_usage()))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    if arguments.run is not _train and rest and not (arguments.run is _evaluate and rest[0].startswith("--properties")):
        close = get_close_matches(rest[0].partition("=")[0], arguments.flags, n=1)
        parser.error(f"unrecognized arguments: {' '.join(rest)}" + (f"; did you mean {close[0]}?" if close else ""))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"torchace: warning: {message}", file=sys.stderr)
            arguments.run(arguments, rest)
    except (ValueError, OSError, MemoryError) as error:
        print(f"torchace: error: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchace: interrupted", file=sys.stderr)
        return 130
    return 0


def run() -> None:
    """The entry point of the process, which unlike a library may tune its own runtime before torch is imported."""
    for stream in (sys.stdout, sys.stderr):  # For the help, and whatever else is not written by a `Console`.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The thread pools of torch and of LAPACK take turns. Left to spin while idle, each would hold up the other.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # Huge pages make the first touch of a large tensor four times cheaper.
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if platform.libc_ver()[0] == "glibc":  # Keep freed memory: getting it back from the system costs a fifth of a fit.
        for option, size in ((M_TRIM_THRESHOLD, 2**28), (M_MMAP_THRESHOLD, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)
    sys.exit(main())
