"""`torchace train --help`, from the types and docstrings of the options."""

import inspect
import shutil
import textwrap
from collections.abc import Iterator

from torchace.options.option import Option, Role

from .flags import ALL_OPTIONS

USAGE = """\
usage: torchace train [CONFIG.yaml] [options]
example: torchace train --train train.xyz --test test.xyz --targets dipole"""

COMMON = (
    "train",
    "valid",
    "test",
    "targets",
    "minutes",
    "prefer",
    "out",
    "overwrite",
    "resume",
    "initial",
    "model.cutoff",
    "accelerator",
    "logger",
)

OUTLOOK = "All options follow. Each is also a key of CONFIG.yaml, which flags override."

PLACEHOLDERS = {int: "N", float: "X", str: "TEXT", Role.FILES: "FILE", Role.NAMES: "NAME", Role.PATH: "PATH"}
PLACEHOLDERS |= {Role.TERMS: "TERM", Role.CELL: "X"}
ANY_NAME = "NAME"
MAX_WIDTH = 120


def train_help() -> str:
    """The common options in a sentence each, and then every option in full, by group."""
    width = _width()
    lines = [USAGE, "", "Common options:", *_common_options(width), "", OUTLOOK]
    for group in _groups(ALL_OPTIONS):
        lines += ["", *_group_in_full(group, width)]
    return "\n".join(lines)


def option_help(option: Option) -> str:
    """Return the help that `--NAME.help` prints: of a group such as `properties`, or of a single option."""
    group = option.part(ANY_NAME) if option.is_by_name else option
    if not group.is_group:
        return _option_in_full(option, _width())
    return "\n\n".join("\n".join(_group_in_full(each, _width())) for each in _groups(group))


def _width() -> int:
    return min(max(shutil.get_terminal_size().columns, 60), MAX_WIDTH)


def _common_options(width: int) -> Iterator[str]:
    options = {option.name: option for group in _groups(ALL_OPTIONS) for option in group.members().values()}
    spellings = {name: f"--{name} {_placeholder(options[name])}" for name in COMMON}
    column = max(map(len, spellings.values()))
    for name, spelling in spellings.items():
        sentence = options[name].help.partition(". ")[0].removesuffix(".")
        start = f"  {spelling:<{column}}  "
        yield textwrap.fill(sentence, width, initial_indent=start, subsequent_indent=" " * len(start))


def _groups(group: Option) -> Iterator[Option]:
    """This group, and all within it."""
    yield group
    for option in group.members().values():
        if option.is_group:
            yield from _groups(option)
        elif option.is_by_name:
            yield from _groups(option.part(ANY_NAME))


def _group_in_full(group: Option, width: int) -> Iterator[str]:
    summary = (inspect.getdoc(group.type) or "").partition("\n")[0]
    yield textwrap.fill(f"--{group.name}.*  {summary}" if group.name else "General options:", width)
    yield from (_option_in_full(option, width) for option in group.members().values() if not option.is_group)


def _option_in_full(option: Option, width: int) -> str:
    flag = f".{option.path[-1]}" if ANY_NAME in option.path else f"--{option.name}"
    spelling = f"{flag} {_placeholder(option)}".rstrip()
    text = f"{spelling}  {option.help}"
    if option.default not in (None, ()) and option.default is not False:
        text += f" Default: {str(option.default).lower()}."
    return textwrap.fill(text, width, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False)


def _placeholder(option: Option) -> str:
    if option.is_switch:
        return "" if option.default is False else "[true|false]"
    if option.choices:
        return "|".join(option.choices)
    if option.is_by_name:
        return "NAME..."
    if option.is_list:
        return PLACEHOLDERS[option.role or option.item().type] + "..."
    return PLACEHOLDERS.get(option.role or option.type, "{KEY: VALUE}")
