"""A NumPy file of signals. Its labels are in a file beside it, or it is one trial, whose name gives the class."""

import re
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.reading.formats import plain_arrays
from mijax.reading.formats.one_hot import is_one_hot
from mijax.reading.formats.request import Content, Request

_SIGNALS_WORD = re.compile(r"(?i)(?<![a-z])(x|data|signals?|eeg|epochs|trials)(?![a-z])")


def _array(path: Path) -> np.ndarray:
    require_memory(3 * path.stat().st_size, f"Reading {path}", "Split it into a file per session.")
    try:
        return np.load(path, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(f"{path} is pickled, and mijax unpickles nothing. Save it with .astype(str).") from None


def _labels_beside(path: Path) -> Path | None:
    """`y_train.npy` for `X_train.npy`, or `s1_labels.npy` for `s1_data.npy` or `s1.npy`."""
    siblings = {sibling.name.casefold(): sibling for sibling in path.parent.iterdir() if sibling != path}
    for word in ("y", "labels", "label", "targets", "classes"):
        for stem in (_SIGNALS_WORD.sub(word, path.stem), f"{path.stem}_{word}"):
            if found := siblings.get(f"{stem}.npy".casefold()):
                return found
    return None


def read(request: Request) -> Content:
    signals = _array(request.path)
    if signals.ndim < 2 or signals.shape[1:] == (1,) or is_one_hot(signals):  # These are labels.
        return []
    labels = _labels_beside(request.path) if signals.ndim == 3 or _SIGNALS_WORD.search(request.path.stem) else None
    return plain_arrays.read(request, {"X": signals} | ({"y": _array(labels)} if labels else {}))
