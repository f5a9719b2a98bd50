"""Train each config in configs/benchmarks, and compare its test errors and CPU time with the limits.

    python scripts/accuracy.py ../shared/bench [CONFIG ...] [--defaults]

The folder holds the tasks, their limits in targets.json, and score.py, which scores a model through ASE alone.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

CONFIGS = Path(__file__).parent.parent / "configs" / "benchmarks"

DEFAULTS_FACTOR, DEFAULTS_MINUTES = 2, 15
"""A run without a config may err this many times more, and take this long."""


def cpu_minutes() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (usage.ru_utime + usage.ru_stime) / 60


def measure(bench: Path, row: dict[str, Any], defaults: bool) -> bool:
    """Print the table rows of one benchmark, and return whether it met its limits."""
    task, targets = bench / row["task"], list(row["limits"])
    options = ["--targets", *targets] if defaults else [CONFIGS / f"{row['config']}.yaml"]
    with tempfile.TemporaryDirectory() as out:
        start = cpu_minutes()
        train = [sys.executable, "-m", "torchace_training", "train", *options, "--train", task / "train.xyz"]
        subprocess.run([*train, "--out", out], check=True, stdout=sys.stderr)
        minutes = cpu_minutes() - start
        score = [sys.executable, bench / "score.py", Path(out, "model.pt"), task / "test.xyz", *targets]
        errors = json.loads(subprocess.check_output(list(map(str, score))))

    figures = [("CPU minutes", minutes, DEFAULTS_MINUTES if defaults else row["cpu_minutes"])]
    for target, limits in row["limits"].items():
        for kind, limit in limits.items():
            figures.append(
                (f"{target} {kind.upper()}", errors[target][kind], limit * (DEFAULTS_FACTOR if defaults else 1))
            )
    for name, value, limit in figures:
        print(
            f"| {row['config']} | {name} | {value:.3g} | {limit:g} | {'met' if value <= limit else 'MISSED'} |",
            flush=True,
        )
    return all(value <= limit for _, value, limit in figures)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bench", type=Path)
    parser.add_argument("configs", nargs="*", default=[path.stem for path in sorted(CONFIGS.glob("*.yaml"))])
    parser.add_argument("--defaults", action="store_true", help="train without the configs")
    arguments = parser.parse_args()
    rows = {
        row["config"]: row
        for group in json.loads((arguments.bench / "targets.json").read_text()).values()
        for row in group
    }
    if unknown := set(arguments.configs) - set(rows):
        parser.error(f"targets.json has no limits for {', '.join(sorted(unknown))}")
    print("| Config | Figure | Measured | Limit | |\n|---|---|---|---|---|", flush=True)
    met = [measure(arguments.bench, rows[name], arguments.defaults) for name in arguments.configs]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
