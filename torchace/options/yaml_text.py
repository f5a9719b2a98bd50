"""YAML as its version 1.2 reads it: `No` is nobelium and not false, and `1e-3` is a number."""

import re
from pathlib import Path
from typing import Any

import yaml


class _Loader(yaml.SafeLoader):
    """A loader that refuses a key that is given twice, of which PyYAML would keep the last without a word."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise ValueError(f"'{key}' is given twice")
        return super().construct_mapping(node, deep)


# Resolvers are listed by the first letter of a word. Of the booleans, only true and false stay.
_Loader.yaml_implicit_resolvers = {
    first: [
        (tag, pattern) for tag, pattern in resolvers if not tag.endswith((":bool", ":timestamp")) or first in "tTfF"
    ]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d.]+[eE][-+]?\d+$"), list("-+.0123456789"))


def read_yaml(path: Path) -> Any:
    """Return the contents of a file. An empty one gives an empty dict."""
    try:
        return yaml.load(path.read_bytes(), _Loader) or {}
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text, at byte {error.position}; save it as UTF-8") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}{_invisible_cause(error)}") from None


def _invisible_cause(error: Exception) -> str:
    """Return a hint if the text that could not be read has a no-break space, as text from a web page often does."""
    text = getattr(getattr(error, "problem_mark", None), "buffer", None) or ""
    if "\xa0" not in text:
        return ""
    line = text.count("\n", 0, text.index("\xa0")) + 1
    return f"; line {line} has a no-break space, where YAML needs a plain one"


def yaml_value(text: str) -> Any:
    """Return the number, list or dict that a word stands for, or else the word itself."""
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError:
        return text
