"""Checks for settings, the same whether they come from flags, a TOML file or Python."""

import contextlib
import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mijax.errors import InputError, unknown
from mijax.files import given_path
from mijax.ranges import format_range, parse_range

Rule = Callable[[Any, str], Any]  # A rule takes a value and its flag's name, and gives the value in its one spelling.


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def setting(rule: Rule, default: Any = None, **facts: Any) -> Any:
    """Declares a dataclass field with its check. Its name gives the flag, and its docstring the help."""
    return dataclasses.field(default=default, metadata={"rule": rule, **facts})


def checked(settings: Any) -> None:
    """Normalises a frozen dataclass in place. A field annotated as a tuple also takes a list or a single value."""
    for field in dataclasses.fields(settings):
        value, name = getattr(settings, field.name), flag_name(field.name)
        if value is None or "rule" not in field.metadata:
            continue
        rule = field.metadata["rule"]
        if str(field.type).startswith("tuple"):
            values = value if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]
            value = tuple(dict.fromkeys(rule(item, name) for item in values))
            if not value:
                raise InputError(f"{name} is empty. Give at least one value, or leave it out.")
        else:
            value = rule(value, name)
        object.__setattr__(settings, field.name, value)


def stated_fields(settings: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(settings).items() if value is not None and value is not False}


def require_fields(kind: type, names: Iterable[str]) -> None:
    valid = [field.name for field in dataclasses.fields(kind)]
    for name in set(names).difference(valid):
        raise unknown("option", name, valid)


def number(holds: Callable[[float], bool], expected: str) -> Rule:
    def rule(value: Any, name: str) -> float:
        if isinstance(value, str):  # a number in quotes
            with contextlib.suppress(ValueError):
                value = float(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{name}: {value!r} is not a number. It must be {expected}.")
        if not (math.isfinite(value) and holds(float(value))):
            raise InputError(f"{name}: {value} is out of range. It must be {expected}.")
        return float(value)

    return rule


def at_least(least: int, most: int = 2**31 - 1) -> Rule:
    rule = number(lambda x: x.is_integer() and least <= x <= most, f"a whole number from {least} to {most:,}")
    return lambda value, name: int(rule(value, name))


def text(value: Any, name: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{name}: {value!r} is not a name.")
    return str(value).strip()


def path_text(value: Any, name: str) -> str:
    return str(given_path(value if isinstance(value, os.PathLike) else text(value, name)))


def range_text(value: Any, name: str) -> str:
    return format_range(parse_range(value, name))


def one_of(choices: Iterable[str]) -> Rule:
    def rule(value: Any, name: str) -> str:
        choice = text(value, name).lower().removesuffix(".")
        if choice not in choices:
            raise unknown(f"value of {name}", value, choices)
        return choice

    return rule


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}: {value!r} must be true or false.")
    return value
