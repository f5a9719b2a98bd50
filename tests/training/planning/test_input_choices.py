"""Which inputs a model gets from its data."""

import pytest
from ase.build import molecule as g2_molecule

from torchace_training import train


@pytest.mark.parametrize(
    ("names", "moments", "magnetism"),
    [
        (["O2", "OH", "H2O", "C2H5"], None, "none"),
        (["O2", "O2"], [[1, 1], [0, 0]], "collinear"),
        (["O2", "O2"], [[1, -1], [1, -1]], "collinear"),
        (["O2", "OH"], [[0.9871, 0.9871], [0.7312, 0.0113]], "collinear"),
    ],
)
def test_starting_guesses_of_moments_are_no_input(names, moments, magnetism, capsys):
    frames = [g2_molecule(name) for name in names]
    for k, atoms in enumerate(frames):
        atoms.info["energy"] = float(k)
        if moments:
            atoms.set_initial_magnetic_moments(moments[k])
    assert train(train=frames, model={"max_degree": [2]}, out=None).config.model.magnetism == magnetism
    assert ("initial_magmoms are no input" in capsys.readouterr().out) == (magnetism == "none")
