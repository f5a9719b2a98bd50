"""`torchace evaluate`."""

import json
from dataclasses import dataclass, field
from typing import Any

from torchace.io.console import Console
from torchace.options.shared import ReadingConfig, TermsConfig
from torchace.options.values import from_options

from ..config import TargetConfig
from .command import MODEL, STRUCTURES, Command


@dataclass(frozen=True)
class EvaluateConfig(ReadingConfig, TermsConfig):
    """The options of `torchace evaluate`.

    Args:
        json: Print JSON instead of a table.
        properties: Labels are read as in training. Change that with --properties.NAME.key, .unit, .sign and .order.
    """

    json: bool = False
    properties: dict[str, TargetConfig] = field(default_factory=dict)


def run(options: dict[str, Any], model: str, files: list[str]) -> None:
    config = from_options(EvaluateConfig, options)

    from ..evaluation import evaluate
    from ..output.error_table import ERROR_COLUMNS, error_rows

    console = Console(quiet=config.json)
    metrics = evaluate(
        model, files, config.properties, terms=config.terms, console=console, **config.reading_keywords()
    )
    console.table(ERROR_COLUMNS[1:], [row[1:] for row in error_rows({"": metrics})])
    if config.json:
        print(json.dumps(metrics, indent=1))


COMMAND = Command("evaluate", "show a model's errors on labelled structures", (MODEL, STRUCTURES), EvaluateConfig, run)
