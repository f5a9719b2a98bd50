"""report.html: one self-contained page of errors, parity plots and choices."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
import torch
from matplotlib.figure import Figure

from torchace import ACE, __version__
from torchace.nn import Readout

from ..data.dataset import Dataset
from ..evaluation import CROSS_VALIDATION, ERROR_COLUMNS, Comparison, Metrics, error_rows
from ..planning.search import COLUMNS as SEARCH_COLUMNS
from ..planning.search import SEARCH_KEY
from .curves import energy_curves, learning_curve

COLOURS = {"train": "#a0a8b4", CROSS_VALIDATION: "#009e73", "valid": "#e69f00", "test": "#0062b1"}
MAX_POINTS = 3000

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430; }
table { border-collapse: collapse; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #dde1e6; }
img { width: 21rem; max-width: 100%; }
pre { background: #f4f5f7; padding: 1rem; overflow-x: auto; }
"""


def report_html(
    model: ACE,
    comparisons: Mapping[str, Mapping[str, Comparison]],
    metrics: Mapping[str, Metrics],
    choices: Iterable[tuple[str, str]],
    config: str,
    data: Dataset,
    history: Sequence[Mapping[str, float]],
) -> str:
    """`comparisons` and `metrics` are keyed by set, then by target. `data` is the training set."""
    plots = []
    for name in dict.fromkeys(name for targets in comparisons.values() for name in targets):
        sets = {split: targets[name] for split, targets in comparisons.items() if name in targets}
        plots += _target_plots(model, sets)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>torchace report</title><style>{STYLE}</style>
</head>
<body>
<h1>torchace report</h1>
<h2>Errors</h2>
{_table(ERROR_COLUMNS, error_rows(metrics))}
<p>Over all Cartesian components. The spread is the standard deviation of the labels.</p>
<h2>Parity plots</h2>
<p>A tensor has one plot for each of its irreps, in orthonormal components. Lower panels show prediction − label.</p>
{"".join(plots)}
{_curves(model, data, history)}
<h2>Choices</h2>
{_comparison(model)}
{_table((), choices)}
<h2>Config</h2>
<pre>{escape(config)}</pre>
<p>torchace {__version__}</p>
</body>
</html>
"""


def _curves(model: ACE, data: Dataset, history: Sequence[Mapping[str, float]]) -> str:
    parts = []
    if figures := energy_curves(model, data):
        parts += ["<h2>Beyond the data</h2><p>The energy of pairs of atoms, and against the volume.</p>"]
        parts += [_image(figure, title) for title, figure in figures.items()]
    if len(history) > 1:
        parts += ["<h2>Learning curve</h2>", _image(learning_curve(history), "learning curve")]
    return "\n".join(parts)


def _comparison(model: ACE) -> str:
    search = model.metadata.get(SEARCH_KEY)
    if not search:
        return ""
    table = _table(SEARCH_COLUMNS, search["compared"]) if search["compared"] else ""
    return f"{table}<p>Chosen: {escape(search['reason'])}.</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + row(header, "th") + "\n".join(row(cells, "td") for cells in rows) + "</table>"


def _target_plots(model: ACE, sets: Mapping[str, Comparison]) -> list[str]:
    first = next(iter(sets.values()))
    target = first.target
    if target.is_pairwise:
        return [
            _parity_plot(
                target.name, first.unit, {k: (c.labels.ravel(), c.predictions.ravel()) for k, c in sets.items()}
            )
        ]
    readout = model.heads[target.name].readout if target.name in model.heads else Readout(target)

    def irreps(tensors: np.ndarray) -> list[np.ndarray]:
        if target.rank < 2:  # Already irreducible, and single components may be unlabelled.
            return [tensors.ravel()]
        return [part.numpy().ravel() for part in readout.decompose(torch.from_numpy(tensors))]

    parts = {split: list(zip(irreps(c.labels), irreps(c.predictions), strict=True)) for split, c in sets.items()}
    return [
        _parity_plot(f"{target.name}, {irrep}", first.unit, {split: pairs[k] for split, pairs in parts.items()})
        for k, irrep in enumerate(readout.irreps)
    ]


def _parity_plot(title: str, unit: str, sets: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> str:
    figure = Figure(figsize=(4.2, 5), layout="constrained")
    parity, errors = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    for split, (labels, predictions) in sets.items():
        known = np.flatnonzero(np.isfinite(labels))
        if not len(known):
            continue
        rmse = np.sqrt(np.mean((predictions - labels)[known] ** 2))
        shown = np.random.default_rng(0).permutation(known)[:MAX_POINTS]
        style = {"color": COLOURS[split], "markersize": 3, "markeredgewidth": 0, "alpha": 0.7}
        parity.plot(labels[shown], predictions[shown], "o", label=f"{split}, RMSE {rmse:.2g}", **style)
        errors.plot(labels[shown], (predictions - labels)[shown], "o", **style)

    middle = np.mean(parity.get_xlim())
    parity.axline((middle, middle), slope=1, color="black", linewidth=0.5, zorder=0)
    errors.axhline(0, color="black", linewidth=0.5, zorder=0)
    errors.locator_params(axis="x", nbins=5)
    errors.ticklabel_format(axis="y", scilimits=(-2, 3))
    suffix = f" ({unit})" if unit else ""
    parity.set_title(title, parse_math=False)
    parity.set_ylabel("prediction" + suffix, parse_math=False)
    errors.set_xlabel("label" + suffix, parse_math=False)
    errors.set_ylabel("error")
    parity.legend(loc="upper left", frameon=False, markerscale=2, handletextpad=0)

    return _image(figure, title)


def _image(figure: Figure, title: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
