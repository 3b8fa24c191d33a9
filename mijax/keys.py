"""Turns a value into a key: a short text that is equal for equal values, in every process."""

import dataclasses
import enum
import hashlib
import json
from typing import Any


def _as_json(value: Any) -> Any:
    if dataclasses.is_dataclass(value):  # A field that equality ignores, such as a function, is ignored here too.
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.compare}
    if isinstance(value, enum.Enum):
        return value.value
    return value.tolist()  # What is left are NumPy's numbers and arrays.


def key_of(value: object, digits: int = 20) -> str:
    """The key of bytes, or of whatever is made of JSON's types, frozen dataclasses and enums.

    Stored runs hold such keys, so the key of a given value must never change.
    """
    content = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True, default=_as_json).encode()
    return hashlib.sha256(content).hexdigest()[:digits]
