"""Seeded property tests: whatever happens to a file, it gives a working model or an error that names it."""

import re

import numpy as np
import pytest
from helpers import alloy, assert_same
from potential_files import mtp_text, write_snap, yace_text

import torchace

ACE_TEXT = """nelements=1
elements: Al
lmax=1
embedding-function: FinnisSinclair
2 FS parameters: 1.0 1.0
core energy-cutoff parameters: 1000.0 250.0
radbasename=ChebPow
nradbase=2
nradmax=1
core repulsion parameters:10.0 1.0
radparameter= 2.0
cutoff= 4.5
dcut= 0.01
crad= 1.0 0.5
 -0.3 0.2
ndensitymax=1
total_basis_size_rank1: 1
ctilde_basis_func: rank=1 ndens=1 mu0=0 mu=( 0 )
n=( 2 )
l=( 0 )
num_ms=1
< 0 >: 1.5
total_basis_size: 1
ctilde_basis_func: rank=2 ndens=1 mu0=0 mu=( 0 0 )
n=( 1 1 )
l=( 1 1 )
num_ms=2
< 0 0 >: 0.25
< 1 -1 >: -0.5
"""
JUNK = ["", "nan", "-1", "0", "1e999", "99999999999", "0.5", "x", "[", "{1}", "!!python/object/apply:os.abort []", "*a"]


@pytest.fixture(params=["yace", "ace", "snapcoeff", "snapparam", "mtp"])
def path(request, tmp_path):
    write_snap(tmp_path, "rfac0 0.9, quadraticflag 0", twojmax=2)
    for suffix, text in (("yace", yace_text(core="zbl")), ("ace", ACE_TEXT), ("mtp", mtp_text())):
        (tmp_path / f"made.{suffix}").write_text(text)
    return tmp_path / f"made.{request.param}"


def energy_of(path):
    model = torchace.convert(path, ["Ni", "Al", "Ti"] if path.suffix == ".mtp" else None)
    return model.predict(alloy(model.elements), ["energy"])["energy"]


@pytest.mark.slow
def test_a_changed_word_gives_a_model_or_a_named_error(path):
    text, random, refused = path.read_text(), np.random.default_rng(0), 0
    words = list(re.finditer(r"[\w.+-]+", text))
    for _ in range(150):
        word = words[random.integers(len(words))]
        path.write_text(text[: word.start()] + random.choice(JUNK) + text[word.end() :])
        try:
            assert np.isfinite(energy_of(path)), path.read_text()
        except ValueError as error:
            assert "made." in str(error) and "\n" not in str(error)
            refused += 1
    assert refused > 50


def test_a_truncated_file_is_refused(path):
    """Except where that leaves a valid file: after an optional parameter, or in a list that has no count."""
    text = path.read_text()
    text = text[:-1].rpartition("\n")[0] if path.suffix == ".snapcoeff" else text  # Nor can it tell 0.12 from 0.123.
    end = {".snapparam": text.find("twojmax") + 8, ".yace": text.rfind("  1:") + 30}.get(path.suffix, len(text) - 1)
    for cut in [*np.random.default_rng(0).integers(end, size=60), end - 1]:
        path.write_text(text[:cut])
        with pytest.raises(ValueError, match=r"made\."):
            energy_of(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(path, encoding):
    expected = energy_of(path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert_same(energy_of(path), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rcut: 4.0", "rcut: far", r"made.yace, bonds, \[0, 0\]: 'rcut' is not made of numbers"),
        ("ChebPow", "Gaussian", "'radbasename' is 'Gaussian', which is not supported"),
        ("-0.6, -0.2", "-0.5, -0.2", "function 2 of Al, 'ctildes': .* invariant"),
        ("ns: [3]", "ns: [4]", "function 0 of Al: 'ns'"),
    ],
)
def test_errors_name_the_field(old, new, message, tmp_path):
    (tmp_path / "made.yace").write_text(yace_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        torchace.convert(tmp_path / "made.yace")
