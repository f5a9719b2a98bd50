"""The plot of the tables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .tables import ERROR, MAIN, N_ALPHA, WAVENUMBER, Table

LEGENDS = {
    "raman_isotropic": "isotropic, 45 a²",
    "raman_anisotropic": "anisotropic, 7 γ²",
    "epsilon_real": "ε′",
    "epsilon_real - epsilon_infinity": "ε′ − ε∞",
    "epsilon_imaginary": "ε″",
    "VV": "polarised, VV",
    "VH": "depolarised, VH",
    "vdos": "all atoms",
    "infrared": "model",
    "n_alpha": "model",
}

MEASURED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.0}


class Panel(NamedTuple):
    label: str
    table: Table
    headings: list[str]


def _quantity(heading: str) -> str:
    return heading.partition(" (")[0]


def _panels(tables: Mapping[str, Table]) -> list[Panel]:
    def panel(label: str, name: str, start: str = "") -> Panel:
        table = tables.get(name, {})
        return Panel(label, table, [x for x in list(table)[1:] if x.startswith(start) and not x.startswith(ERROR)])

    is_condensed = N_ALPHA in tables.get(MAIN, {})
    area = "cm²/sr" if "cm^2" in "".join(tables.get("raman", {})) else "cm⁻¹ sr⁻¹"
    panels = [
        panel("Infrared absorption\nn α (cm⁻¹)", MAIN, N_ALPHA)
        if is_condensed
        else panel("Infrared absorption\n(km/mol per cm⁻¹)", MAIN, "infrared"),
        panel("Dielectric function", "dielectric"),
        panel(f"Raman scattering\n({area} per cm⁻¹)", "raman")
        if "raman" in tables
        else panel("Raman activity\n(Å⁴/amu per cm⁻¹)", MAIN, "raman_"),
        panel("Density of states\n(per cm⁻¹)", "vdos"),
    ]
    return [each for each in panels if each.headings]


def plot(tables: Mapping[str, Table], title: str, measured: Table | None = None) -> Figure:
    """A panel for each kind of spectrum, up to where the bands end. Bands of colour are two standard errors."""
    panels = _panels(tables)
    figure = Figure(figsize=(7.5, max(0.8 + 2.1 * len(panels), 3.4)), layout="constrained")
    axes = list(figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0])
    end = 0.0
    for axis, (label, table, headings) in zip(axes, panels, strict=True):
        for heading in headings:
            x, y, name = table[WAVENUMBER], table[heading], _quantity(heading)
            (line,) = axis.plot(x, y, label=LEGENDS.get(name, name), linewidth=1.1)
            if (error := table.get(ERROR + heading)) is not None:
                axis.fill_between(x, y - 2 * error, y + 2 * error, color=line.get_color(), alpha=0.25, linewidth=0)
            if not name.startswith("epsilon"):
                end = max(end, x[y >= 0.005 * y.max()].max(initial=0))
        axis.set_ylabel(label)
    if measured:
        _overlay(measured, axes, panels)
    for axis in axes:
        if len(axis.lines) > 1:
            axis.legend(frameon=False)
    axes[0].set_title(title, fontsize="medium")
    axes[-1].set(xlabel="Wavenumber (cm⁻¹)", xlim=(0, 1.1 * end + 100))
    figure.align_ylabels()
    return figure


def _overlay(measured: Table, axes: list[Axes], panels: list[Panel]) -> None:
    """Columns that are named like ours are drawn as they are. If there is none, the last is scaled to fit."""
    x, is_drawn = measured[WAVENUMBER], False
    for axis, panel in zip(axes, panels, strict=True):
        for name in map(_quantity, panel.headings):
            for heading in measured:
                if _quantity(heading) == name or heading.startswith(name + "_"):
                    label = "measured" if len(panel.headings) == 1 else f"measured {LEGENDS.get(name, name)}"
                    axis.plot(x, measured[heading], label=label, **MEASURED)
                    is_drawn = True
    if not is_drawn:
        heading, y = list(measured.items())[-1]
        is_raman = "raman" in heading.lower()
        index = next((index for index, panel in enumerate(panels) if is_raman and "Raman" in panel.label), 0)
        _, table, headings = panels[index]
        height = np.interp(x, table[WAVENUMBER], table[headings[0]]).max()
        axes[index].plot(x, y * height / (np.abs(y).max() or 1), label="measured, scaled to this height", **MEASURED)
