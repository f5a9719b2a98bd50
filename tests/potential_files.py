"""Made-up potentials in the formats of other codes, and the comparison of two calculators."""

import numpy as np
from helpers import assert_same

from torchace import ACECalculator
from torchace.io.potentials.snap import bispectrum_indices

BOND = """{{nradmax: 2, lmax: 1, nradbasemax: 3, radbasename: {name}, radparameters: [{scale}],
    radcoefficients: [[[1, 0.3, -0.2], [0.5, -1, 0.1]], [[0.2, 1, 0.7], [-0.4, 0.6, 1]]], prehc: {prehc},
    lambdahc: 1.5, rcut: {cutoff}, dcut: 0.6, rcut_in: {inner}, dcut_in: {width}, inner_cutoff_type: {core}}}"""


FUNCTIONS = """
    - {{mu0: {0}, rank: 1, ndensity: 2, num_ms_combs: 1, mus: [0], ns: [3], ls: [0], ms_combs: [0], ctildes: [0.4, -1]}}
    - {{mu0: {0}, rank: 1, ndensity: 2, num_ms_combs: 1, mus: [1], ns: [1], ls: [0], ms_combs: [0], ctildes: [-2, 0.7]}}
    - {{mu0: {0}, rank: 2, ndensity: 2, num_ms_combs: 2, mus: [0, 1], ns: [1, 2], ls: [1, 1], ms_combs: [0, 0, 1, -1],
       ctildes: [0.3, 0.1, -0.6, -0.2]}}"""


def yace_text(name="ChebPow", core="density", embedding="FinnisSinclair"):
    """Two elements, with something of everything."""
    text = "elements: [Al, Ni]\nE0: [-1.5, 0.25]\ndeltaSplineBins: 0.0005\nembeddings:\n"
    for i, parameters in enumerate(("[1, 1, 0.8, 0.5]", "[0.5, 1, -1, 0.75]")):
        text += f"  {i}: {{ndensity: 2, FS_parameters: {parameters}, npoti: {embedding}, "
        text += "rho_core_cutoff: 9, drho_core_cutoff: 8}\n"
    text += "bonds:\n"
    for i, j in np.ndindex(2, 2):
        k, prehc = i + j, 0.9 if core == "zbl" else 40
        inner = 0 if core == "density" else 1.8 + 0.1 * k
        bond = BOND.format(
            name=name, core=core, scale=2 + k, prehc=prehc + k, cutoff=4 + k / 3, inner=inner, width=0.6 + k / 10
        )
        text += f"  [{i}, {j}]: {bond}\n"
    return text + f"functions:\n  0:{FUNCTIONS.format(0)}\n  1:{FUNCTIONS.format(1)}\n"


def assert_agree(model, calculator, atoms):
    ours = ACECalculator(model)
    for name in ("energy", "forces", "stress") if atoms.pbc.any() else ("energy", "forces"):
        assert_same(ours.get_property(name, atoms), calculator.get_property(name, atoms), name, tolerance=1e-6)


def write_snap(folder, options="", twojmax=3):
    count = len(bispectrum_indices(twojmax))
    count = 1 + count + count * (count + 1) // 2 * ("quadraticflag 1" in options)
    lines, random = [f"3 {count}"], np.random.default_rng(0)
    for element in ("W 0.5 1.0", "Be 0.42 0.7", "O 0.45 -0.3"):
        lines += [element, *map(str, random.normal(0, 0.1, count))]
    (folder / "made.snapcoeff").write_text("\n".join(lines) + "\n")
    (folder / "made.snapparam").write_text(f"rcutfac 4.6\ntwojmax {twojmax}\n" + options.replace(", ", "\n") + "\n")
    return folder / "made.snapcoeff"


AXES = np.eye(3, dtype=int)


BASIC = [(0, 0, 0, 0), *((1, *a) for a in AXES), *((0, *(a + b)) for a in AXES for b in AXES)]


TIMES = [(4 + 3 * a + b, 1 + b, 1, 13 + a) for a in range(3) for b in range(3)]


RADIAL = np.random.default_rng(0).normal(size=(3, 3, 2, 4))


def mtp_text():
    def braces(rows):
        return str(np.array(rows).tolist()).replace("[", "{").replace("]", "}")

    text = "MTP\nversion = 1.1.0\nscaling = 0.3\nspecies_count = 3\nradial_basis_type = RBChebyshev\n\tmin_dist = 1.2\n"
    text += "\tmax_dist = 4.5\n\tradial_basis_size = 4\n\tradial_funcs_count = 2\n\tradial_coeffs\n"
    for i, j in np.ndindex(3, 3):
        text += f"\t\t{i}-{j}\n" + "".join(f"\t\t\t{braces(row)}\n" for row in RADIAL[i, j])
    text += f"alpha_moments_count = 18\nalpha_index_basic_count = 13\nalpha_index_basic = {braces(BASIC)}\n"
    text += f"alpha_index_times_count = 13\nalpha_index_times = {braces(TIMES)}\nalpha_scalar_moments = 3\n"
    return (
        text + "alpha_moment_mapping = {0, 16, 17}\nspecies_coeffs = {1, 2, 3}\nmoment_coeffs = {0.5, -0.25, 0.125}\n"
    )
