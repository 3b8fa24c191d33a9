"""A small mark of each session, by which two runs can later tell whether they hold the same EEG.

Like the search for copies, it keeps only phases, which a filter hardly changes. They are those of differences between
channels, which no reference changes.
"""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.ranges import Range
from mijax.trials.likeness import FEWEST_TRIALS, HIGHEST_HZ, LOWEST_HZ, unit_phases
from mijax.trials.trials import Trials

TRIALS, BLOCKS, BLOCK_SECONDS, LEVELS = 16, 3, 1 / 3, 256
USUAL_CHANNELS = ("C3", "C4", "Cz")
FEWEST_PHASES = 20  # Fewer in a trial would agree by chance.
# Unrelated trials agree by about 0, and an exact copy agrees by 1.
ALIKE, NEARLY_EQUAL, FEWEST_IN_STEP, IN_STEP_COHERENCE = 0.55, 0.8, 8, 0.5
Marks = dict[str, Any]


def marks_of(trials: Trials, span: Range | None = None, most: int = TRIALS) -> Marks:
    """Plain values for the start of that `span` in each session's first trials, of which it takes the `most`.

    Those of two data sets can be compared if their `grid` is equal and they share a lead.
    """
    names = [x for x in USUAL_CHANNELS if x in trials.channels]
    names = names if len(names) > 1 else sorted(trials.channels)[: len(USUAL_CHANNELS)]
    start, end = span or (max(trials.tmin, 0.0) if trials.span[1] > 0 else trials.tmin, trials.span[1])
    seconds = min(BLOCK_SECONDS, (end - start) / BLOCKS)
    hz = np.arange(LOWEST_HZ, min(HIGHEST_HZ, 0.4 * trials.sfreq) + 1e-6, 1 / seconds)
    # The waves are laid out in seconds, so that the marks do not depend on the rate.
    times = (trials.tmin + np.arange(trials.signals.shape[2]) / trials.sfreq - start)[:, None] - seconds * np.arange(
        BLOCKS
    )
    tapers = (np.sin(np.pi * times / seconds) ** 2 * (times > 0) * (times < seconds))[..., None]
    waves = tapers * np.exp(-2j * np.pi * times[..., None] * hz)
    waves -= tapers * waves.sum(0) / np.maximum(tapers.sum(0), 1e-30)  # An offset must not count.
    sessions, channels = [], list(map(trials.channels.index, names))
    for (subject, session), rows in trials.session_rows().items():
        rows = rows[np.argsort(trials.numbers[rows], kind="stable")][:most]
        picked = trials.signals[rows[:, None], channels].astype(np.float64)
        leads = picked[:, :1] - picked[:, 1:] if len(names) > 1 else picked
        angles = np.angle(unit_phases(np.tensordot(leads, waves, 1), trials.labels[rows]))
        packed = base64.b64encode(
            (np.round(angles / (2 * np.pi) * LEVELS) % LEVELS).astype(np.uint8).tobytes()
        ).decode()
        sessions.append(
            {"subject": subject, "session": session, "trials": trials.numbers[rows].tolist(), "phases": packed}
        )
    grid = [round(start, 2), round(seconds, 2), len(hz)]
    return {"grid": grid, "leads": [f"{names[0]}-{x}" for x in names[1:]] or names, "sessions": sessions}


def _phases(marks: Mapping[str, Any], leads: list[str], trials: int) -> np.ndarray:
    """Complex numbers shaped (session, trial, lead and block, bin). A short session is filled up with zeros."""
    bins, places = marks["grid"][2], list(map(marks["leads"].index, leads))
    found = np.zeros((len(marks["sessions"]), trials, len(leads) * BLOCKS, bins), np.complex64)
    for own, session in zip(found, marks["sessions"], strict=True):
        levels = np.frombuffer(base64.b64decode(session["phases"]), np.uint8).reshape(
            -1, len(marks["leads"]), BLOCKS, bins
        )
        # Dead signal has a phase of exactly 0 throughout, and must agree with nothing.
        phases = np.exp(2j * np.pi / LEVELS * levels) * levels.any((2, 3), keepdims=True)
        own[: len(levels)] = phases[:, places].reshape(len(levels), -1, bins)
    return found


def _paired(agree: np.ndarray) -> np.ndarray:
    """Takes a mask (session, trial, other trial), and counts for each session the trials that have a partner."""
    return np.minimum(agree.any(1).sum(1), agree.any(2).sum(1))


def alike_sessions(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> np.ndarray | None:
    """A mask (session of the first, session of the second), or None if the marks cannot be compared."""
    if not first or not second or first["grid"] != second["grid"]:
        return None
    leads = [lead for lead in first["leads"] if lead in second["leads"]]
    if (size := len(leads) * BLOCKS * first["grid"][2]) < FEWEST_PHASES:
        return None
    longest = max(len(session["trials"]) for marks in (first, second) for session in marks["sessions"])
    ours, theirs = _phases(first, leads, longest), _phases(second, leads, longest).conj()
    counts, alike = np.array([len(session["trials"]) for session in second["sessions"]]), []
    for own, session in zip(ours, first["sessions"], strict=True):
        shared = np.minimum(counts, len(session["trials"]))
        agreement = (theirs.reshape(len(theirs), longest, -1) @ own.reshape(longest, -1).T).real / size
        matched = _paired(agreement > ALIKE) >= np.maximum(shared / 2, FEWEST_TRIALS)
        matched |= _paired(agreement > NEARLY_EQUAL) >= FEWEST_TRIALS
        # A causal filter turns the phase at each frequency, but by the same angle in every trial.
        in_step = np.abs((own * theirs).sum((1, 2))).sum(1) > IN_STEP_COHERENCE * shared * size
        alike.append(matched | (in_step & (shared >= FEWEST_IN_STEP)))
    return np.array(alike)
