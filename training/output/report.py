"""report.html: one self-contained page of errors, parity plots and choices."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

from torchace import ACE, __version__
from torchace.nn import Readout

from ..data.dataset import Dataset
from ..objective.errors import Comparison, Metrics
from ..planning.decision import DECISION_KEY
from ..planning.search_state import COLUMNS as SEARCH_COLUMNS
from .curves import energy_curves, learning_curve
from .error_table import ERROR_COLUMNS, error_rows
from .parity import parity_plots

REM_PER_INCH = 5

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430; }
table { border-collapse: collapse; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #dde1e6; }
img { max-width: 100%; }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: .5rem 1rem; }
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
    """Return the report of a run, as the text of a page.

    Args:
        model: The fitted model.
        comparisons: The labels and the predictions, by set and then by target.
        metrics: The errors, by set and then by target.
        choices: What the run has told the user, as titles and texts. Warnings among them go to the top.
        config: The text of the run's config.
        data: The training set.
        history: The losses of each epoch, if there was a descent.
    """
    choices = list(choices)
    warnings = [
        f'<p class="warning">Warning: {escape(text)}.</p>' for key, text in choices if key.startswith("warning")
    ]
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
{"".join(warnings)}
<h2>Errors</h2>
{_table(ERROR_COLUMNS, error_rows(metrics))}
<p>Over all Cartesian components. The spread is the standard deviation of the labels, and for an element that of
its own.</p>
<h2>Parity plots</h2>
<p>A tensor has one plot for each of its irreps, which shows the Cartesian components of that part. A property of
atoms has one for each element. Lower panels show prediction − label.</p>
{"".join(plots)}
{_curves(model, data, history)}
<h2>Choices</h2>
{_comparison(model)}
{_table((), (row for row in choices if not row[0].startswith("warning")))}
<h2>Config</h2>
<pre>{escape(config)}</pre>
<p>torchace {__version__}</p>
</body>
</html>
"""


def _curves(model: ACE, data: Dataset, history: Sequence[Mapping[str, float]]) -> str:
    parts = []
    try:
        figures = energy_curves(model, data)
    except Exception as error:  # A user's term need not take dimers or squeezed crystals, and can fail in any way.
        if not model.added_terms:
            raise
        figures, parts = {}, [f"<p>There are no curves of the energy, since a term fails: {escape(repr(error))}</p>"]
    if figures:
        parts += ["<h2>Beyond the data</h2><p>The energy of pairs of atoms, and against the volume.</p>"]
        parts += [_image(figure, title) for title, figure in figures.items()]
    if len(history) > 1:
        parts += ["<h2>Learning curve</h2>", _image(learning_curve(history), "learning curve")]
    return "\n".join(parts)


def _comparison(model: ACE) -> str:
    search = model.metadata.get(DECISION_KEY)
    if not search:
        return ""
    table = _table(SEARCH_COLUMNS, search["compared"]) if search["compared"] else ""
    return f"{table}<p>Chosen: {escape(search['reason'])}.</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + row(header, "th") + "\n".join(row(cells, "td") for cells in rows) + "</table>"


def _target_plots(model: ACE, sets: Mapping[str, Comparison]) -> list[str]:
    target, readout = next(iter(sets.values())).target, None
    if not target.is_pairwise:
        readout = model.heads[target.name].readout if target.name in model.heads else Readout(target)
    plots = parity_plots(readout, sets)
    images = [_image(plot.figure, plot.title) for plot in plots if plot.figure]
    return images + [f"<p>{escape(remark)}</p>" for plot in plots for remark in plot.remarks]


def _image(figure: Figure, title: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    source, width = base64.b64encode(image.getvalue()).decode(), REM_PER_INCH * figure.get_figwidth()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{source}" style="width: {width:.3g}rem">'
