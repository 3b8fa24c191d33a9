"""Ranges as users write them: `0-4` seconds, `8-30` Hz."""

import re
from typing import Any

from mijax.errors import InputError

Range = tuple[float, float]
_NUMBER = r"\s*(-?(?:\d+\.?\d*|\.\d+))\s*"


def parse_range(value: Any, flag: str) -> Range:
    """From `0-4`, `0:4` or a pair of numbers."""
    match = re.fullmatch(f"{_NUMBER}[-–:]{_NUMBER}(?:s|Hz)?", value.strip()) if isinstance(value, str) else None
    try:
        low, high = map(float, match.groups() if match else () if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise InputError(
            f"{flag}: cannot read {value!r} as a range. Write START-END, such as 0-4 or 0.5-2.5."
        ) from None
    if not -float("inf") < low < high < float("inf"):
        raise InputError(f"{flag}: {value!r} must end after it starts.")
    return low + 0.0, high + 0.0


def format_range(bounds: Range | list[float]) -> str:
    return f"{bounds[0]:g}-{bounds[1]:g}"
