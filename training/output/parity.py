"""The report's parity plots: one figure for each irrep of a target, with a panel for each element."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchace.nn import Readout

from ..objective.errors import CROSS_VALIDATION, Comparison
from .tensor_parts import TensorPart, constant_value, last_digit, parts_of

COLOURS = {"train": "#a0a8b4", CROSS_VALIDATION: "#009e73", "valid": "#e69f00", "test": "#0062b1"}
MAX_POINTS = 3000

PANEL_WIDTH, PANEL_HEIGHT = 4.2, 5.0
"""A panel has this size, in inches."""

COLUMNS, MOST_PANELS = 3, 9
"""Of more elements than that, those are shown whose errors are largest against their spread."""

Points = dict[str, tuple[np.ndarray, np.ndarray]]
"""The labels and the predictions of each set, both as (atoms or structures, components)."""


class Plot(NamedTuple):
    """The figure of one part of a target, with remarks on what it leaves out."""

    title: str
    figure: Figure | None  # None if there is only rounding noise to show
    remarks: list[str]  # of what was left out


def parity_plots(readout: Readout | None, sets: Mapping[str, Comparison]) -> list[Plot]:
    """Return the plots of one target, from its comparison on each set. Without a readout it is shown whole."""
    first = next(iter(sets.values()))
    groups, plots = _by_element(sets), []
    steps = {symbol: last_digit(_labels(points)) for symbol, points in groups.items()}
    for part in parts_of(readout, first):
        panels, blanks = {}, {}
        for symbol, whole in groups.items():
            points = projected(whole, part)
            title = f"{part.title}, {symbol}" if symbol else part.title
            size = np.nanmax(np.abs(_labels(whole)))
            if (
                part.projection is not None
                and (value := constant_value(_labels(points), size, steps[symbol])) is not None
            ):
                blanks[symbol] = value, float(np.nanmax(np.abs(_errors(points))))
            elif np.isfinite(_labels(points)).any():
                panels[f"{title}\n{part.meaning}".strip()] = points
        remarks = [_remark(part.title, blanks, first.unit)] if blanks else []
        if len(panels) > MOST_PANELS:
            remarks.append(f"{part.title}: the {MOST_PANELS} worst of {len(panels)} elements are shown.")
            worst = sorted(panels, key=lambda title: _relative_error(panels[title]))[-MOST_PANELS:]
            panels = {title: points for title, points in panels.items() if title in worst}
        plots.append(Plot(part.title, _figure(panels, first.unit) if panels else None, remarks))
    return plots


def projected(points: Points, part: TensorPart) -> Points:
    """Return the labels and the predictions of one part of a tensor."""
    if part.projection is None:
        return points
    return {split: (labels @ part.projection, found @ part.projection) for split, (labels, found) in points.items()}


def _by_element(sets: Mapping[str, Comparison]) -> dict[str, Points]:
    """Return the points of each element. Those of a structure's property, or of the only element, have the key ""."""
    groups: dict[str, Points] = {}
    for split, comparison in sets.items():
        everything: dict[str, Any] = {"": slice(None)}
        for symbol, rows in (comparison.rows_by_element() or everything).items():
            groups.setdefault(symbol, {})[split] = comparison.labels[rows], comparison.predictions[rows]
    return groups if len(groups) > 1 else {"": next(iter(groups.values()))}


def _labels(points: Points) -> np.ndarray:
    return np.concatenate([labels.ravel() for labels, _ in points.values()])


def _errors(points: Points) -> np.ndarray:
    return np.concatenate([(predictions - labels).ravel() for labels, predictions in points.values()])


def _relative_error(points: Points) -> float:
    return float(np.sqrt(np.nanmean(_errors(points) ** 2)) / (np.nanstd(_labels(points)) or np.inf))


def _remark(title: str, blanks: Mapping[str, tuple[float, float]], unit: str) -> str:
    """Return what stands in place of some elements' panels, from the constant value and the largest error of each."""
    suffix, elements = f" {unit}" if unit else "", defaultdict(list)
    for symbol, (value, _) in blanks.items():
        elements[f"{value:.4g}{suffix}" if value else "zero"].append(symbol)
    values = "; ".join(f"{value} for {', '.join(own)}" if any(own) else value for value, own in elements.items())
    error = max(error for _, error in blanks.values())
    return f"{title}: apart from rounding the labels are {values}. The model is off by at most {error:.2g}{suffix}."


def _figure(panels: Mapping[str, Points], unit: str) -> Figure:
    rows = -(-len(panels) // COLUMNS)
    columns = -(-len(panels) // rows)
    figure = Figure(figsize=(PANEL_WIDTH * columns, PANEL_HEIGHT * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=(3, 1) * rows)
    for index, (title, points) in enumerate(panels.items()):
        row, column = divmod(index, columns)
        parity = figure.add_subplot(grid[2 * row, column])
        _draw(parity, figure.add_subplot(grid[2 * row + 1, column], sharex=parity), title, unit, points)
    return figure


def _draw(parity: Any, errors: Any, title: str, unit: str, points: Points) -> None:
    """Draw the predictions against the labels on the first axes, and their differences on the second."""
    for split, pair in points.items():
        labels, predictions = (values.ravel() for values in pair)
        known = np.flatnonzero(np.isfinite(labels))
        if not len(known):
            continue
        rmse = np.sqrt(np.mean((predictions - labels)[known] ** 2))
        shown = np.random.default_rng(0).permutation(known)[:MAX_POINTS]
        style = {"color": COLOURS[split], "markersize": 3, "markeredgewidth": 0, "alpha": 0.7}
        parity.plot(labels[shown], predictions[shown], "o", label=f"{split}, RMSE {rmse:.2g}", **style)
        errors.plot(labels[shown], (predictions - labels)[shown], "o", **style)

    # With one range on both axes, a model that has learned nothing shows as a flat line.
    ends = *parity.get_xlim(), *parity.get_ylim()
    parity.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)))
    parity.axline((min(ends), min(ends)), slope=1, color="black", linewidth=0.5, zorder=0)
    parity.tick_params(labelbottom=False)
    parity.xaxis.get_offset_text().set_visible(False)
    errors.axhline(0, color="black", linewidth=0.5, zorder=0)
    errors.locator_params(axis="x", nbins=5)
    errors.ticklabel_format(axis="y", scilimits=(-2, 3))
    suffix = f" ({unit})" if unit else ""
    parity.set_title(title, parse_math=False)
    parity.set_ylabel("prediction" + suffix, parse_math=False)
    errors.set_xlabel("label" + suffix, parse_math=False)
    errors.set_ylabel("error")
    parity.legend(loc="upper left", frameon=False, markerscale=2, handletextpad=0)
