"""Ranges of a number that `--search` draws from, as in `1e-4..1e-2`."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mijax.errors import InputError
from mijax.fields import Rule
from mijax.text import enumerated

LOGARITHMIC_RATIO = 10
DIGITS, MOST_LISTED = 3, 8
_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"


@dataclass(frozen=True)
class Span:
    """Both ends belong to it. If they are whole numbers, so is all that is drawn."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low!r}..{self.high!r}"

    def at(self, share: float) -> float:
        """The value at a share from 0 to 1 of the way. A span over a factor of ten or more has a logarithmic scale."""
        whole = isinstance(self.low, int) and isinstance(self.high, int)
        low, high = self.low, self.high + whole
        logarithmic = self.low > 0 and self.high >= LOGARITHMIC_RATIO * self.low * (1 - 1e-9)
        value = low * (high / low) ** share if logarithmic else low + (high - low) * share
        return min(max(math.floor(value) if whole else float(f"{value:.{DIGITS}g}"), self.low), self.high)


def read_span(value: Any, rule: Rule, name: str) -> Span | None:
    """None if the value is no span. The `rule` checks both ends, and gives them their type."""
    if not (match := isinstance(value, str) and re.fullmatch(rf"{_NUMBER}\.\.{_NUMBER}", value)):
        return None
    low, high = (rule(int(end) if end.lstrip("+-").isdecimal() else float(end), name) for end in match.groups())
    if not all(isinstance(end, int | float) and not isinstance(end, bool) for end in (low, high)) or low >= high:
        raise InputError(f"{name}: {value} is no range of numbers from low to high, such as 8..64 or 1e-4..1e-2.")
    return Span(low, high)


def or_span(rule: Rule) -> Rule:
    """The rule of a setting that also takes a span, which a study keeps as text."""
    return lambda value, name: str(span) if (span := read_span(value, rule, name)) else rule(value, name)


def parsed_span(value: Any, name: str) -> Any:
    """A value that has passed `or_span`."""
    return read_span(value, lambda end, name: end, name) or value


def listed_values(values: Iterable[Any]) -> str:
    """For a methods paragraph. A search draws too many numbers to name each."""
    distinct = list(dict.fromkeys(values))
    if len(distinct) > MOST_LISTED and all(isinstance(x, int | float) for x in distinct):
        return f"{min(distinct)} to {max(distinct)}"
    return enumerated(distinct)
