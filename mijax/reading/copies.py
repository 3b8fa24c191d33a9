"""Finds recordings that are present twice, also in formats that round differently, or filtered and cleaned."""

from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.cutting import Part
from mijax.trials.checks import same_eeg_error, same_sessions_warning
from mijax.trials.likeness import Group, alike_groups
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
    numbers = np.flatnonzero([len(part.trials) >= 3 for part in parts])
    prints = np.array([_fingerprint(parts[number].trials) for number in numbers])
    for place, number in enumerate(numbers.tolist()):
        part, alike = parts[number], numbers[:place][prints[:place] @ prints[place] > SAME_RECORDING_CORRELATION]
        twin = next((parts[other] for other in alike if other not in copies), None)
        if twin is None or number in copies:
            continue
        if twin.session[0] != part.session[0]:
            raise same_eeg_error(str(twin.path), str(part.path), (twin.session[0], part.session[0]))
        if len(twin.trials) != len(part.trials):
            raise InputError(f"{twin.path} and {part.path} begin with the same trials. Keep one of them in the folder.")
        copies[number] = twin.path
    return copies


def find_processed_copies(parts: list[Part], warnings: list[str]) -> dict[int, Path]:
    """As `find_copies`, for copies that were changed. The file that is kept has more trials, or else more power."""
    sessions = [(number, *item) for number, part in enumerate(parts) for item in part.trials.session_rows().items()]
    groups = [Group(parts[n].trials.signals, rows, parts[n].trials.labels[rows]) for n, _, rows in sessions]
    copies: dict[int, Path] = {}
    for pair in alike_groups(groups, parts[0].trials.sfreq):
        numbers, keys, _ = zip(*(sessions[index] for index in pair), strict=True)
        places = [f"{parts[n].path} (session {key[1]} of {key[0]})" for n, key in zip(numbers, keys, strict=True)]
        if keys[0][0] != keys[1][0]:
            raise same_eeg_error(places[0], places[1], (keys[0][0], keys[1][0]))
        if any(len(parts[number].trials.session_rows()) > 1 for number in numbers):
            warnings.append(same_sessions_warning(*places))
        elif not copies.keys() & set(numbers):
            lesser, fuller = sorted(numbers, key=lambda n: (len(parts[n].trials), parts[n].trials.signals.var(2).sum()))
            copies[lesser] = parts[fuller].path
    return copies
