"""A model's own settings, which `--model` sweeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mijax.fields import Rule, at_least, flag, number, one_of

REQUIRED: Any = ...  # This stands for the default of an option that has none.


@dataclass(frozen=True)
class Option:
    """One keyword of a network. The default of a built-in network's option is the published value."""

    default: Any
    rule: Rule
    meaning: str = ""

    @property
    def required(self) -> bool:
        return self.default is REQUIRED


Options = Mapping[str, Option]


def count(default: int, meaning: str, most: int = 4096) -> Option:
    return Option(default, at_least(1, most), meaning)


def share(default: float, meaning: str) -> Option:
    return Option(default, number(lambda x: 0 <= x < 1, "a share from 0 to below 1, such as 0.25"), meaning)


def norm_bound(default: float, meaning: str) -> Option:
    return Option(default, number(lambda x: x >= 0, "above 0, or 0 for no bound"), meaning)


def penalty(meaning: str) -> Option:
    return Option(0.0, number(lambda x: x >= 0, "0 or more"), meaning)


def switch(default: bool, meaning: str) -> Option:
    return Option(default, flag, meaning)


def choice(values: Sequence[str], meaning: str) -> Option:
    """The first value is the default."""
    return Option(values[0], one_of(values), f"{meaning}: {', '.join(values)}")
