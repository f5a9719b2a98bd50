"""`torchace select`."""

from dataclasses import dataclass
from typing import Annotated, Any

from torchace.io.console import Console
from torchace.options.option import Placeholder, Role
from torchace.options.shared import ReadingConfig, TermsConfig
from torchace.options.values import from_options

from .command import MODEL, STRUCTURES, Command


@dataclass(frozen=True)
class SelectConfig(ReadingConfig, TermsConfig):
    """The options of `torchace select`.

    Args:
        count: How many structures to pick.
        out: The extended XYZ file to write.
        targets: The properties whose uncertainty counts. By default all do.
        every: Look only at every N-th frame.
    """

    count: int
    out: Annotated[str, Role.PATH, Placeholder("FILE")]
    targets: Annotated[tuple[str, ...] | None, Placeholder("NAME")] = None
    every: int = 1


def run(options: dict[str, Any], model: str, files: list[str]) -> None:
    config = from_options(SelectConfig, options)

    from ..selection import select

    frames = select(
        model,
        files,
        config.count,
        config.out,
        targets=config.targets,
        every=config.every,
        terms=config.terms,
        console=Console(),
        **config.reading_keywords(),
    )
    print(f"Wrote {len(frames)} frames to {config.out}")


COMMAND = Command(
    "select",
    "pick the structures to label next: uncertain ones that differ from each other",
    (MODEL, STRUCTURES),
    SelectConfig,
    run,
)
