"""The values that a study states for its models' options, as in `--model dropout=0.25,0.5 filters=8`."""

import ast
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

from mijax.errors import InputError

EXAMPLE = "Write KEY=VALUE[,VALUE…], such as --model dropout=0.25,0.5 filters=8."
WORDS = {"true": True, "false": False, "none": None}
LONGEST = 10_000  # Python's parser gives up on deeply nested text, so longer entries are refused first.
StatedOptions = dict[str, tuple[Any, ...]]


def plain_value(value: Any) -> Any:
    """A number, text, a truth value, None, or a tuple of those. Anything else raises `TypeError`."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    if isinstance(value, list | tuple):
        return tuple(map(plain_value, value))
    raise TypeError(value)


def _read_value(text: str) -> Any:
    try:
        return plain_value(ast.literal_eval(text))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return WORDS.get(text.lower(), text)


def _read_values(text: str) -> list[str]:
    """Splits at the commas that stand outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.""", text):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _entries(stated: Any) -> Iterable[tuple[Any, list[Any]]]:
    if isinstance(stated, Mapping):
        for key, values in stated.items():
            several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
            yield key, list(values) if several else [values]
        return
    if not isinstance(stated, str | list | tuple):
        raise InputError(f"--model: cannot read {stated!r}. {EXAMPLE}")
    for entry in re.split(r"\s+(?=[\w-]+=)", stated.strip()) if isinstance(stated, str) else stated:
        key, equals, values = str(entry).partition("=")
        if len(values) > LONGEST or not (equals and all(parts := _read_values(values))):
            raise InputError(f"--model: cannot read {str(entry)[:80]!r}. {EXAMPLE}")
        yield key, list(map(_read_value, parts))


def read_options(stated: Any) -> StatedOptions:
    """From the flag's entries, from one string of them, or from a mapping in which a list is swept."""
    options: StatedOptions = {}
    for key, values in _entries(stated or ()):
        name = str(key).strip().replace("-", "_")
        if not name.isidentifier() or not values:
            raise InputError(f"--model: cannot read the option {key!r} and its values. {EXAMPLE}")
        if name in options:
            raise InputError(f"--model: {name} is given twice. To sweep it, put commas between its values.")
        try:
            options[name] = tuple(map(plain_value, values))
        except (TypeError, RecursionError):
            raise InputError(
                f"--model {name}: a value must be a finite number, text, true, false, none, or a list of those."
            ) from None
    return options


def written_options(options: StatedOptions) -> tuple[str, ...] | None:
    """The flag's entries, in the one spelling that a `Study` keeps. `read_options` reads them back unchanged."""
    return tuple(f"{name}={','.join(map(repr, values))}" for name, values in options.items()) or None
