"""What defines a command: its arguments, the dataclass of its options, and the function that carries it out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torchace.options.option import Option


@dataclass(frozen=True)
class Argument:
    """A positional argument.

    Attributes:
        name: What the help calls it, such as MODEL.
        help: What it is.
        is_repeated: Whether it is a list of one or more words. A command has at most one such argument.
        is_optional: Whether that list may also be empty.
    """

    name: str
    help: str
    is_repeated: bool = False
    is_optional: bool = False

    @property
    def usage(self) -> str:
        if self.is_optional:
            return f"[{self.name}]"
        return self.name + "..." * self.is_repeated


MODEL = Argument("MODEL", "A model file, a checkpoint or a run's folder.")
STRUCTURES = Argument("FILE", "Structures, in any format that train reads.", is_repeated=True)


@dataclass(frozen=True)
class Command:
    """A subcommand of `torchace`.

    Attributes:
        name: The word that chooses it.
        summary: Its line in `torchace --help`.
        arguments: Its positional arguments.
        config: The dataclass of its options, from which its flags and their help follow.
        run: Carries it out, given the stated options as a dict and then each argument. It imports torch only once
            it has checked the options, so that the help and most mistakes come at once.
        example: The words of a typical call, for the help.
        common: The options that the help shows first, if there are too many for one screen.
    """

    name: str
    summary: str
    arguments: tuple[Argument, ...]
    config: type
    run: Callable[..., None]
    example: str = ""
    common: tuple[str, ...] = ()

    @property
    def options(self) -> Option:
        return Option.of(self.config)

    @property
    def needs_arguments(self) -> bool:
        return not all(argument.is_optional for argument in self.arguments)

    def bound(self, words: Sequence[str]) -> list[Any]:
        """Return a word for each argument, or for the repeated one a list of all that the others leave."""
        needed = [argument for argument in self.arguments if not argument.is_optional]
        usage = " ".join(argument.usage for argument in self.arguments)
        if len(words) < len(needed):
            found = f"only {' '.join(words)}" if words else "none. A flag of several words takes all that follow it"
            raise ValueError(f"{self.name} needs the arguments {usage}, but got {found}")
        for index, argument in enumerate(self.arguments):
            if argument.is_repeated:
                end = len(words) - (len(self.arguments) - index - 1)
                return [*words[:index], list(words[index:end]), *words[end:]]
        if surplus := words[len(self.arguments) :]:
            raise ValueError(f"unrecognized arguments: {' '.join(surplus)}; {self.name} takes {usage}")
        return list(words)
