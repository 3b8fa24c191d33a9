"""How a study's setting becomes a setting of its cells, and what must be made anew when it differs."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mijax.fields import Rule, setting


class Affects(enum.Flag):
    """Cells that agree in every setting with one of these flags share that thing. A flag too many costs only time."""

    LANE = 0
    """The setting belongs to the job alone, and jobs that differ in it share everything."""
    FOLDS = enum.auto()
    """It decides which trials are used, or how they are split."""
    SIGNALS = enum.auto()
    """It changes what the feature function is given, or what becomes of its result before training."""
    FEATURES = enum.auto()
    """It changes the feature function."""
    PROGRAM = enum.auto()
    """It changes the compiled training step, beyond the shape of the features."""


@dataclass(frozen=True)
class Sweep:
    """What a swept setting of a study means for its cells.

    Attributes:
        column: The setting's name in a cell, in a method's defaults and in tables.
        off: The value at which it does nothing. A setting that has one is read by every method. With None, only the
            methods that have a default for it read it.
        parse: Turns one of the study's values into a cell's.
    """

    column: str
    affects: Affects
    off: Any
    parse: Callable[[Any, str], Any]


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
