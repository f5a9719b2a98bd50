"""PACE's two file formats. The older `.ace` is read into the fields of a `.yace`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .assembly import Potential
from .fields import Fields, read_text, without_comments
from .pace import MAX_L, MAX_N, pace_potential


def read_yace(path: Path) -> Potential:
    """Return the potential in a `.yace` file."""
    try:
        tree = yaml.compose(read_text(path), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        fields = _plain(tree, set())
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is cut short or is not YAML: {' '.join(str(error).split())}") from None
    return pace_potential(Fields(path, fields))


def _plain(node: Any, seen: set[int]) -> Any:
    """Return a YAML node as dicts, lists and text. No tag is honoured, and keys such as `[0, 1]` become tuples."""
    if isinstance(node, yaml.CollectionNode):
        if id(node) in seen:
            raise yaml.YAMLError(f"an alias repeats line {node.start_mark.line + 1}")
        seen.add(id(node))
    if isinstance(node, yaml.MappingNode):
        return {_key(_plain(key, seen)): _plain(value, seen) for key, value in node.value}
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, seen) for item in node.value]
    return None if node is None else node.value


def _key(key: Any) -> Any:
    if isinstance(key, list):
        return tuple(map(_key, key))
    return int(key) if re.fullmatch(r"[0-9]{1,9}", str(key)) else str(key)


_LABEL = re.compile(
    r"(?:\d+ (?=FS ))?(FS parameters|core energy-cutoff parameters|core repulsion parameters|[A-Za-z][\w-]*)[=:]"
)
"""A field's name in an `.ace` file, up to its `=` or `:`. Three names have spaces, and one is preceded by a count."""


def read_ace(path: Path) -> Potential:
    """Return the potential in an `.ace` file."""
    text = "\n".join(without_comments(read_text(path)))
    header, *functions = text.split("ctilde_basis_func:")
    # The number of each element's functions of higher rank is stated among the functions, not in the header.
    if functions:
        header += "".join(re.findall(r"total_basis_size:[\d ]*", text))
    labelled: dict[str, list[str]] = {}
    for label, value in _pairs(header):
        labelled.setdefault(label, []).append(value)
    file = Fields(path, {label: " ".join(values) for label, values in labelled.items()})

    size = file.integer("nelements", low=1, high=118)
    names = file.get("elements").split()
    if len(names) != size:
        raise file.error("elements", f"has {len(names)} names; expected {size}")
    stated = file.integers("total_basis_size_rank1", size).sum(), file.integers("total_basis_size", size).sum()
    listed = [_function(f"{path}, function {k}", function, size) for k, function in enumerate(functions)]
    if len(listed) != sum(stated):
        raise file.error("total_basis_size", f"promises {sum(stated)} functions in all, but {len(listed)} follow")

    fields = {
        "elements": names,
        "E0": file.array("E0", size, default=[0] * size),
        "embeddings": _embeddings(file, size),
        "bonds": _bonds(file, size),
        "functions": {i: [function for function in listed if function["mu0"] == i] for i in range(size)},
    }
    return pace_potential(Fields(path, fields))


def _pairs(text: str) -> list[tuple[str, str]]:
    """Return each label, with the text up to the next one."""
    parts = _LABEL.split(text)
    return list(zip(parts[1::2], parts[2::2], strict=True))


def _embeddings(file: Fields, size: int) -> dict[int, dict[str, Any]]:
    limits = file.array("core energy-cutoff parameters", size, 2)
    shared = {
        "ndensity": file.integer("ndensitymax", low=1),
        "FS_parameters": file.array("FS parameters", -1),
        "npoti": file.get("embedding-function", "FinnisSinclair"),
    }
    return {i: shared | {"rho_core_cutoff": limits[i, 0], "drho_core_cutoff": limits[i, 1]} for i in range(size)}


def _bonds(file: Fields, size: int) -> dict[tuple[int, ...], dict[str, Any]]:
    k = file.integer("nradbase", high=MAX_N)
    n = file.integer("nradmax", high=MAX_N)
    l = file.integer("lmax", high=MAX_L)
    core = file.array("core repulsion parameters", size, size, 2)
    pairs = {
        "radcoefficients": file.array("crad", size, size, k, n, l + 1).transpose(0, 1, 3, 4, 2),
        "radparameters": file.array("radparameter", size, size, 1),
        "rcut": file.array("cutoff", size, size),
        "dcut": file.array("dcut", size, size),
        "prehc": core[..., 0],
        "lambdahc": core[..., 1],
    }
    shared = {"nradbasemax": k, "nradmax": n, "lmax": l, "radbasename": file.get("radbasename")}
    return {pair: shared | {name: values[pair] for name, values in pairs.items()} for pair in np.ndindex(size, size)}


def _function(where: str, text: str, size: int) -> dict[str, Any]:
    head, *terms = text.partition("total_basis_size")[0].split("<")
    function = Fields(where, dict(_pairs(head.replace("(", " ").replace(")", " "))))
    # A term reads `< m1 m2 ... >: ctilde1 ctilde2 ...`.
    ms = [term.partition(">:")[0] for term in terms]
    ctildes = [term.partition(">:")[2] for term in terms]
    return {
        "mu0": function.integer("mu0", high=size - 1),
        "ndensity": function.get("ndens"),
        "rank": function.get("rank"),
        "mus": function.get("mu"),
        "ns": function.get("n"),
        "ls": function.get("l"),
        "num_ms_combs": function.get("num_ms"),
        "ms_combs": " ".join(ms),
        "ctildes": " ".join(ctildes),
    }
