"""How a study's setting becomes a setting of its cells, and what must be made anew when it differs."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mijax.fields import Rule, setting


class Affects(enum.Flag):
    """Cells that agree in every setting with one of these flags share that thing. A flag too many costs only time."""

    LANE = 0  # nothing shared: the job alone
    FOLDS = enum.auto()  # which trials are used, and how they are split
    SIGNALS = enum.auto()  # what the feature function is given, or what becomes of its result before training
    FEATURES = enum.auto()  # the feature function
    PROGRAM = enum.auto()  # the compiled training step, beyond the shape of the features


@dataclass(frozen=True)
class Sweep:
    column: str  # its name in a cell, in a method's defaults and in tables
    affects: Affects
    off: Any  # with one, every method takes the setting; with None, only those that have a default for it
    parse: Callable[[Any, str], Any]  # a study's value → a cell's


def swept(
    column: str,
    rule: Rule,
    affects: Affects,
    *,
    off: Any = None,
    default: Any = None,
    parse: Callable[[Any, str], Any] = lambda value, name: value,
) -> Any:
    """Declares a field of `Study` that every cell has a value of. Annotated as a tuple, it takes several."""
    return setting(rule, default, sweep=Sweep(column, affects, off, parse))
