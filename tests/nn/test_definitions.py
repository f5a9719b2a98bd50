"""Weights load only into modules that give them the same meaning."""

import io

import pytest
import torch
from torch import nn

from torchace import ACE, InputConfig, ModelConfig, Property
from torchace.nn import BesselBasis, ChebyshevBasis, ElementEmbedding, Layer, OneParticleBasis, Readout
from torchace.nn import SymmetricContraction as Contraction
from torchace_training import PropertyModule

HO, OH = ("H", "O"), ("O", "H")


def layer(elements=HO, radial=None):
    return Layer(elements, radial or BesselBasis(2, 4.0), "2x0e", "2x0e", l_max=1, order=1)


def contraction(elements=HO):
    return Contraction(OneParticleBasis(elements, BesselBasis(2, 4.0), 0), "0e", (2,))


def ace(elements=HO, cutoff=4.0, properties=("energy",), **options):
    return ACE(ModelConfig(elements, cutoff, max_degree=(2,), **options), properties)


def charged(scale):
    return ace(inputs={"charges": InputConfig(scale=scale)})


class Own(nn.Linear):
    def __init__(self, elements=HO, cutoff=4.0):
        super().__init__(2, 1)
        self.elements, self.cutoff = elements, cutoff


def wrapped(network, names=("energy",)):
    return PropertyModule(network, names)


A, B = Property("a"), Property("b")
CASES = {
    "embedding": (lambda: ElementEmbedding(HO, 2), lambda: ElementEmbedding(OH, 2), "elements"),
    "layer's elements": (layer, lambda: layer(("H", "S")), r"elements = \['H', 'O'\].* has \['H', 'S'\]"),
    "layer's cutoff": (layer, lambda: layer(radial=BesselBasis(2, 4.5)), "cutoff = 4.0.* has 4.5"),
    "pair's cutoff": (layer, lambda: layer(radial=BesselBasis(2, [[3, 4], [4, 4]])), "cutoffs"),
    "radial family": (layer, lambda: layer(radial=ChebyshevBasis(2, 4.0, 2.0)), "Bessel"),
    "r0": (lambda: ChebyshevBasis(2, 4.0, 2.0), lambda: ChebyshevBasis(2, 4.0, 2.5), "r0"),
    "contraction": (contraction, lambda: contraction(OH), "elements"),
    "readout": (lambda: Readout(A), lambda: Readout(Property("a", intensive=True)), "intensive"),
    "model's elements": (ace, lambda: ace(OH), "elements"),
    "model's cutoff": (ace, lambda: ace(cutoff=5.0), "cutoff"),
    "model's properties": (lambda: ace(properties=[A, B]), lambda: ace(properties=[B, A]), "target"),
    "model's inputs": (lambda: charged(1.0), lambda: charged(2.0), "factors"),
    "own elements": (lambda: wrapped(Own()), lambda: wrapped(Own(OH)), "network.elements"),
    "own cutoff": (lambda: wrapped(Own()), lambda: wrapped(Own(cutoff=3.0)), "network.cutoff"),
    "own properties": (lambda: wrapped(Own(), [A, B]), lambda: wrapped(Own(), [B, A]), "target"),
}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("case", CASES)
def test_weights_load_into_the_same_module_and_into_no_other(case):
    same, other, difference = CASES[case]
    state = through_a_file(nn.Sequential(same()).state_dict())
    nn.Sequential(same()).load_state_dict(state)
    with pytest.raises(ValueError, match=difference):
        nn.Sequential(other()).load_state_dict(state, strict=False)
    nn.Sequential(other()).load_state_dict(dict(state))  # Without the record, as older ones are.


def test_a_refused_model_keeps_its_weights_and_precision_is_no_difference():
    source, other = ace(cutoff=4.1, r0=2.3), ace(OH, cutoff=4.1, r0=2.3)
    nn.init.ones_(next(source.parameters()))
    with pytest.raises(ValueError, match="elements"):
        other.load_state_dict(source.state_dict())
    assert not any(weight.any() for weight in other.parameters())
    ace(cutoff=4.1, r0=2.3).float().load_state_dict(source.state_dict())


@pytest.mark.parametrize(
    ("same", "other", "difference"),
    [
        (ace, lambda: ace(OH), "elements"),
        (ace, lambda: ace(cutoff=3.0), "cutoff"),
        (layer, lambda: layer(("H", "S")), "elements"),
        (layer, lambda: layer(radial=BesselBasis(2, 4.5)), "cutoff"),
    ],
)
def test_a_checkpoint_without_a_record_is_held_against_its_training(same, other, difference):
    trained = wrapped(same())
    trained.model.set_extra_state(trained.model.get_extra_state() | {"cutoff": 4.0, "elements": HO})
    state = dict(trained.state_dict())
    wrapped(same()).load_state_dict(state)
    with pytest.raises(ValueError, match=f"trained with the {difference}"):
        wrapped(other()).load_state_dict(state)
