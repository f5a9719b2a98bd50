"""The table of errors, as the terminal and the report show it."""

from collections.abc import Mapping

from ..objective.errors import Metrics

ERROR_COLUMNS = ("set", "target", "RMSE", "MAE", "unit", "RMSE / spread")


def error_rows(metrics: Mapping[str, Metrics]) -> list[list[str]]:
    """Return the cells under `ERROR_COLUMNS`, from the errors by set and target."""
    rows = []
    for split, targets in metrics.items():
        for name, whole in targets.items():
            by_type = {f"{name} [{kind}]": m for kind, m in whole.get("config_types", {}).items()}
            by_element = {f"{name} of {symbol}": m for symbol, m in whole.get("elements", {}).items()}
            for title, m in {name: whole, **by_element, **by_type}.items():
                rows.append(
                    [split, title, f"{m['rmse']:.3g}", f"{m['mae']:.3g}", m["unit"], _percent(m["rmse"], m["spread"])]
                )
    return rows


def _percent(part: float, whole: float) -> str:
    return f"{100 * part / whole:.3g} %" if whole else ""
