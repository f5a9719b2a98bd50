"""Run in MACE's own environment: FILE FRAMES CHANNELS CUTOFF. Predicts the frames once for each line of input.

The time does not depend on the weights, so the model is left untrained.
"""

import sys

import ase.io
import torch
from mace import modules
from mace.calculators import MACECalculator

# isort: split
from e3nn import o3  # This version of it loads only after MACE has.

path, count, channels, cutoff = sys.argv[1:]
frames = [atoms.copy() for atoms in ase.io.read(path, f":{count}")]
torch.set_num_threads(1)
model = modules.AtomicDielectricMACE(
    r_max=float(cutoff),
    num_bessel=8,
    num_polynomial_cutoff=5,
    max_ell=3,
    interaction_cls=modules.RealAgnosticResidualInteractionBlock,
    interaction_cls_first=modules.RealAgnosticInteractionBlock,
    num_interactions=2,
    num_elements=2,
    hidden_irreps=o3.Irreps(f"{channels}x0e+{channels}x1o+{channels}x2e"),
    MLP_irreps=o3.Irreps("16x0e+16x1o+16x2e"),
    avg_num_neighbors=20.0,
    atomic_numbers=[1, 8],
    correlation=3,
    gate=torch.nn.functional.silu,
    radial_MLP=[64, 64, 64],
)
calculator = MACECalculator(models=model, model_type="DipolePolarizabilityMACE", default_dtype="float32")
for _ in sys.stdin:
    for atoms in frames:
        calculator.get_property("dipole", atoms)
        calculator.get_property("polarizability", atoms)
    print("done", flush=True)
