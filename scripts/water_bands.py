"""The peaks and areas of liquid water's three infrared bands, in a table of `torchace spectra` and a measured one.

python scripts/water_bands.py ir.csv ../shared/bench/water_born/experiment.csv
"""

import sys

import numpy as np

BANDS = {"libration": (300, 1200), "bend": (1400, 1900), "stretch": (2800, 4000)}
"""cm⁻¹."""


def peak_and_area(path: str, low: float, high: float) -> tuple[float, float]:
    wavenumbers, *_, n_alpha = np.loadtxt(path, delimiter=",", skiprows=1).T
    grid = np.arange(low, high + 1)
    values = np.interp(grid, wavenumbers, n_alpha)
    return grid[values.argmax()], np.trapezoid(values, grid)


print("| Band | Range, cm⁻¹ | Peak, cm⁻¹ | Measured | Area beside the measured one |\n|---|---|---|---|---|")
for name, (low, high) in BANDS.items():
    (peak, area), (measured_peak, measured_area) = (peak_and_area(path, low, high) for path in sys.argv[1:3])
    print(f"| {name} | {low} to {high} | {peak} | {measured_peak} | {100 * (area / measured_area - 1):+.0f} % |")
