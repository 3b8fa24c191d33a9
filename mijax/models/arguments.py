"""Checks of the arguments that a layer is made with."""

import numbers
from typing import Any


def _require(layer: Any, values: dict[str, Any], holds: dict[str, bool], expected: str) -> None:
    for name in (name for name, sound in holds.items() if not sound):
        raise ValueError(f"{type(layer).__name__}: {name} is {values[name]!r}, and must be {expected}.")


def require_counts(layer: Any, least: int = 1, **values: Any) -> None:
    holds = {name: isinstance(x, numbers.Integral) and int(x) >= least for name, x in values.items()}
    _require(layer, values, holds, f"a whole number of at least {least}")


def require_shares(layer: Any, **values: Any) -> None:
    holds = {name: isinstance(x, numbers.Real) and 0 <= float(x) < 1 for name, x in values.items()}
    _require(layer, values, holds, "at least 0 and below 1")
