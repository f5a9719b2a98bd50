"""Stepping through LAMMPS's input one command at a time, so that each can be looked at before LAMMPS obeys it.

LAMMPS does not tell a library which arguments a fix was given, and takes no questions during a run. So the flow of a
script, which is `include`, `jump`, `if` and `partition`, is followed here. LAMMPS still evaluates all variables and
conditions. The rules are those of its manual's "Parsing rules for input scripts".
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

WORD = re.compile(r'""".*?"""|"[^"]*"|\'[^\']*\'|#.*|[^\s#]+', re.DOTALL)
"""A quoted text, a comment, or a plain word."""

FLOW = ("include", "jump", "next", "if", "partition")

MARK = "torchace_branch"
"""A variable through which LAMMPS tells which branch of a condition it has taken."""

DEEPEST_INCLUDE = 16


class Jump(NamedTuple):
    file: str  # or SELF
    label: str | None


def commands_in(text: str) -> Iterator[str]:
    """Yield the commands of a script. One goes on over several lines after an `&`, and within triple quotes."""
    command = ""
    for line in text.split("\n"):
        command += line.rstrip()
        if command.endswith("&"):
            command = command[:-1]
        elif command.count('"""') % 2:
            command += "\n"
        else:
            yield command
            command = ""
    yield command


def words_of(command: str) -> list[str]:
    """Return the words of a command with their quotes, and without its comment."""
    return [word for word in WORD.findall(command) if not word.startswith("#")]


def unquoted(word: str) -> str:
    for quote in ('"""', '"', "'"):
        if len(word) >= 2 * len(quote) and word.startswith(quote) and word.endswith(quote):
            return word[len(quote) : -len(quote)]
    return word


class Script:
    """The reader of LAMMPS's input, which follows its flow and passes on one command at a time.

    Args:
        lmp: A `lammps.lammps`.
        world: Its communicator, or None on one rank.
        watched: The names of the commands whose variables are to be replaced before `obey` sees them.
        obey: A function that runs each command that is no part of the flow, given its text and its unquoted words.
    """

    def __init__(self, lmp: Any, world: Any, watched: Collection[str], obey: Callable[[str, list[str]], None]) -> None:
        self.lmp, self.world, self.obey = lmp, world, obey
        self.watched = {*watched, *FLOW}
        self.skips_jump = False
        self.depth = 0

    def command(self, cmd: str) -> None:
        """Run one command. This stands in for the method of `lammps.lammps` of the same name."""
        self._follow([cmd or ""])

    def commands_list(self, cmdlist: Sequence[str]) -> None:
        """Run a list of commands. This stands in for the method of `lammps.lammps` of the same name."""
        self.commands_string("\n".join(cmdlist))

    def commands_string(self, multicmd: str | bytes) -> None:
        """Run the lines of a text. This stands in for the method of `lammps.lammps` of the same name."""
        self._follow(list(commands_in(multicmd.decode() if isinstance(multicmd, bytes) else multicmd)))

    def file(self, path: str) -> None:
        """Run the commands of a file. This stands in for the method of `lammps.lammps` of the same name."""
        if not path:
            return
        if self.depth == DEEPEST_INCLUDE:
            raise ValueError(f"{path} is included {DEEPEST_INCLUDE} levels deep; does it include itself?")
        self.depth += 1
        try:
            self._follow(self._read(path))
        finally:
            self.depth -= 1

    def _read(self, path: str) -> list[str]:
        """Return the commands of a file. As in LAMMPS, only the first rank needs to see it."""
        text: str | OSError = ""
        if not self.world or self.world.rank == 0:
            try:
                text = Path(path).read_text("utf-8", errors="replace")
            except OSError as error:
                text = error
        if self.world:
            text = self.world.bcast(text)
        if isinstance(text, OSError):
            raise text
        return list(commands_in(text))

    def _follow(self, commands: list[str]) -> None:
        position = 0
        while position < len(commands):
            jump = self._step(commands[position])
            position += 1
            if jump:
                commands = commands if jump.file == "SELF" else self._read(jump.file)
                position = self._place_of(jump.label, commands) if jump.label else 0

    def _place_of(self, label: str, commands: list[str]) -> int:
        for position, command in enumerate(commands):
            if words_of(command)[:1] == ["label"] and words_of(self._expanded(command))[1:] == [label]:
                return position
        raise ValueError(f"the script jumps to the label {label!r}, which it does not have")

    def _expanded(self, command: str) -> str:
        return (self.lmp.expand(" ".join(words_of(command))) or "") if "$" in command else command

    def _step(self, command: str) -> Jump | None:
        """Run one command, and return where it jumps to if it does."""
        words = words_of(command)
        if words and (words[0] in self.watched or "$" in words[0]):
            command = self._expanded(command)
            words = words_of(command)
        plain = [unquoted(word) for word in words]
        match plain:
            case ["include", path]:
                self.file(self._expanded(path))
            case ["jump", path, *label] if len(label) < 2:
                skips, self.skips_jump = self.skips_jump, False
                return None if skips else Jump(path, label[0] if label else None)
            case ["if", _, "then", _, *_]:
                jump = None
                for each in self._branch_taken(words):
                    if jump and jump.label:  # LAMMPS skips all commands while it looks for a label.
                        break
                    jump = self._step(each) or jump
                return jump
            case ["partition", choice, which, _, *_]:
                if self._marked(f"partition {choice} {which} variable {MARK} string 1"):
                    return self._step(" ".join(words[3:]))
            case ["next", name, *_]:
                self.obey(command, plain)
                self.skips_jump |= not self.lmp.has_id("variable", name)  # A variable is deleted after its last value.
            case _:
                self.obey(command, plain)
        return None

    def _branch_taken(self, words: list[str]) -> list[str]:
        """Return the commands that an `if` chooses. LAMMPS gets its conditions, with a mark in place of each branch."""
        branches: list[list[str]] = [[]]  # The first stands for none.
        question, rest = ["if", words[1]], iter(words[2:])
        for word in rest:
            if word in ("elif", "else") or len(branches) == 1:
                question += [word, next(rest, "")] if word == "elif" else [word]
                question.append(f'"variable {MARK} string {len(branches)}"')
                branches.append([])
            else:
                branches[-1].append(unquoted(word))
        return branches[self._marked(" ".join(question))]

    def _marked(self, command: str) -> int:
        """Run a command that may set the mark, and return its value, or zero."""
        type(self.lmp).command(self.lmp, command)
        if not self.lmp.has_id("variable", MARK):
            return 0
        mark = int(self.lmp.expand(f"${{{MARK}}}"))
        type(self.lmp).command(self.lmp, f"variable {MARK} delete")
        return mark
