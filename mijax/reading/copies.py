"""Finds recordings that are present twice, also in formats that round differently."""

from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.cutting import Part
from mijax.trials.trials import Trials

SAME_RECORDING_CORRELATION = 0.999
FINGERPRINT_TRIALS, FINGERPRINT_SAMPLES = 4, 64


def _fingerprint(trials: Trials) -> np.ndarray:
    """Of the first trials. Blind to offset, gain and rounding, and to what they share, such as mains hum."""
    picks = np.linspace(0, trials.signals.shape[2] - 1, FINGERPRINT_SAMPLES).astype(int)
    x = np.diff(trials.signals[:FINGERPRINT_TRIALS, :3][..., picks].astype(np.float64))
    x = np.resize(x - x.mean(0), (FINGERPRINT_TRIALS, *x.shape[1:])).ravel()
    return x / (np.linalg.norm(x) or 1)


def _copies_by_name(parts: list[Part]) -> dict[int, Path]:
    """In the known data sets a run has one file, so a second file with its labels is a copy."""
    holders: dict[tuple, dict[Path, list[int]]] = {}
    for number, part in enumerate(parts):
        if part.run is not None:
            holders.setdefault((*part.session, part.run), {}).setdefault(part.path, []).append(number)
    copies: dict[int, Path] = {}
    for (subject, session, _), files in holders.items():
        first, *others = files
        labels = {path: [x for number in files[path] for x in parts[number].trials.labels] for path in files}
        for path in others:
            if labels[path] != labels[first]:
                raise InputError(
                    f"{first} and {path} both hold subject {subject}, session {session}, with different trials. "
                    "Keep one, or tell them apart with --pattern."
                )
            copies |= dict.fromkeys(files[path], first)
    return copies


def find_copies(parts: list[Part]) -> dict[int, Path]:
    """The index of each part that repeats an earlier one, and that one's file. Raises if it cannot be dropped."""
    copies = _copies_by_name(parts)
    prints = np.array([_fingerprint(part.trials) for part in parts])
    for number, part in enumerate(parts):
        alike = np.flatnonzero(prints[:number] @ prints[number] > SAME_RECORDING_CORRELATION)
        twin = next((parts[other] for other in alike if other not in copies), None)
        if twin is None or number in copies or len(part.trials) < 3:
            continue
        if twin.session[0] != part.session[0]:
            raise InputError(
                f"{twin.path} and {part.path} hold the same trials under two subjects ({twin.session[0]} and "
                f"{part.session[0]}). That would leak test data into training. Remove the copy."
            )
        if len(twin.trials) != len(part.trials):
            raise InputError(f"{twin.path} and {part.path} begin with the same trials. Keep one of them in the folder.")
        copies[number] = twin.path
    return copies
