"""Reading a file, and comparing its frames with those that it was written from."""

import warnings

import numpy as np

from torchace_training import read

MOLECULAR = ["energy", "forces", "dipole", "polarizability", "total_charge"]


def labels_of(atoms):
    return atoms.info | atoms.arrays | getattr(atoms.calc, "results", {})


def assert_frames(found, frames, names):
    assert len(found) == len(frames)
    for atoms, expected in zip(found, frames, strict=True):
        assert list(atoms.symbols) == list(expected.symbols) and (atoms.pbc == expected.pbc).all()
        np.testing.assert_allclose(atoms.cell, expected.cell, atol=2e-5)
        for name in ["positions", *names]:
            np.testing.assert_allclose(labels_of(atoms)[name], labels_of(expected)[name], atol=5e-6, err_msg=name)


def read_noting(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(path, elements=["O", "H"], **options), " ".join(str(warning.message) for warning in caught)
