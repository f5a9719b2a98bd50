"""How the files in the folder of a training run are told by their content."""

import json
import re
from pathlib import Path

from torchace.io.file_kinds import CHECKPOINT, FileKind, head, is_sealed


def _is_config(path: Path) -> bool:
    with path.open("rb") as file:
        return is_sealed(file, "train")


def _is_metrics(path: Path) -> bool:
    errors = json.loads(path.read_bytes())["train"]
    return bool(errors) and all({"rmse", "mae", "spread"} <= set(of_target) for of_target in errors.values())


def _is_epoch_log(path: Path) -> bool:
    return bool(re.match(rb"epoch,step,.*\bvalid_.+_loss\b", head(path)))


def _is_logger_file(path: Path) -> bool:
    """Tell a logger's file by the run's options, which a logger first writes into its folder."""
    options = path.with_name("hparams.yaml").read_bytes()
    return all(b"\n%s:" % group in b"\n" + options for group in (b"basis", b"descent", b"direct"))


CONFIG = FileKind("the config of a run", _is_config)
LOGGER_FILE = FileKind("the log of a run of torchace", _is_logger_file)

REPORTS = {
    "metrics.json": FileKind("the errors of a run of torchace", _is_metrics),
    "report.html": FileKind("a report of torchace", lambda path: b"<title>torchace report" in head(path)),
}
DESCENT_OUTPUTS = {
    "checkpoints/best.ckpt": CHECKPOINT,
    "checkpoints/last.ckpt": CHECKPOINT,
    "log/metrics.csv": FileKind("the log of a run of torchace", _is_epoch_log),
    "log/hparams.yaml": FileKind("the log of a run of torchace", lambda path: head(path).strip() == b"{}"),
}
