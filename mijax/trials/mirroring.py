"""Left for right: which channel and which class each becomes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.errors import InputError

# The 10-20 system and its extensions: odd numbers lie on the left, the next even number opposite, z on the midline.
_POSITION = re.compile(r"(fp|af[fp]?|f[fc]c|f[ft]t|[ct]pp|ccp|ttp|p[po]o|fc|ft|cp|tp|po|oi|[fctpoiamn])(\d{1,2}|z)(h?)")
_OPPOSITE_CLASSES = {"left": "right", "right": "left"} | {name: name for name in ("feet", "tongue", "fists", "rest")}


def mirrored_channels(channels: Sequence[str]) -> np.ndarray:
    """The position of each channel's opposite."""
    names, positions = [name.casefold() for name in channels], []
    for channel, name in zip(channels, names, strict=True):
        match = _POSITION.fullmatch(name)
        if match is None:
            raise InputError(f"Mirroring needs 10-20 channel names, and {channel} is not one. See --channel-names.")
        row, place, half = match.groups()
        opposite = row + (place if place == "z" else str(int(place) + (1 if int(place) % 2 else -1))) + half
        if opposite not in names:
            raise InputError(f"Mirroring needs the channel opposite {channel}. Choose --channels in pairs.")
        positions.append(names.index(opposite))
    if positions == list(range(len(names))):
        raise InputError("Mirroring needs a channel off the midline.")
    return np.array(positions)


def mirror_images(segments: Any, channels: Sequence[str]) -> Any:
    """Swaps the left and right channels of a NumPy or JAX array (trial, channel, sample)."""
    return segments[:, mirrored_channels(channels)]


def mirrored_classes(classes: Sequence[str]) -> np.ndarray:
    """The position of each class's opposite."""
    for name in classes:
        if name not in _OPPOSITE_CLASSES:
            raise InputError(
                f"Mirroring cannot tell what the class {name} becomes. It knows {', '.join(_OPPOSITE_CLASSES)}; "
                "name the classes with --events."
            )
        if _OPPOSITE_CLASSES[name] not in classes:
            raise InputError(f"Mirroring turns {name} into {_OPPOSITE_CLASSES[name]}, which is not among the classes.")
    return np.array([classes.index(_OPPOSITE_CLASSES[name]) for name in classes])


def can_mirror(channels: Sequence[str], classes: Sequence[str]) -> bool:
    try:
        mirrored_channels(channels), mirrored_classes(classes)
    except InputError:
        return False
    return True
