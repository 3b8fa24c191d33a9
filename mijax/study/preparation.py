"""A cell's segments, as its features get them: cut, cleaned of EOG, and aligned."""

from collections.abc import Iterator

import numpy as np

from mijax.data import cleaning
from mijax.data.mirroring import mirrored_channels, mirrored_classes
from mijax.data.trials import Trials, centred, segment_slice
from mijax.errors import InputError
from mijax.methods.recipe import Cell
from mijax.text import counted

BLOCK_TRIALS = 1024  # at a time, so that a large data set is not copied whole


def _blocks(trials: Trials) -> list[np.ndarray]:
    return np.split(np.arange(len(trials)), range(BLOCK_TRIALS, len(trials), BLOCK_TRIALS))


def _cleaned(trials: Trials, cell: Cell, rows: np.ndarray) -> np.ndarray:
    segments = trials.cut(cell.segment, rows)
    if cell.eog == "keep":
        return segments
    assert trials.eog is not None
    span = segment_slice(cell.segment, trials.sfreq, trials.tmin, trials.signals.shape[2])
    return cleaning.regress_eog(segments, centred(trials.eog[rows, :, span]))


def kept_trials(trials: Trials, cell: Cell) -> np.ndarray:
    """A mask of the trials that pass the cell's amplitude limit."""
    if not cell.reject:
        return np.ones(len(trials), bool)
    return np.concatenate([cleaning.within_amplitude(_cleaned(trials, cell, r), cell.reject) for r in _blocks(trials)])


def aligned(segments: np.ndarray, reference: np.ndarray, cell: Cell, sfreq: float, whose: str) -> np.ndarray:
    """Rejected trials are aligned too, but do not count towards the alignment."""
    reference = reference[cleaning.within_amplitude(reference, cell.reject)]
    require_enough_to_align(len(reference), whose)
    return cleaning.align(segments, reference, sfreq)


def require_enough_to_align(count: int, whose: str) -> None:
    if count < cleaning.FEWEST_TO_ALIGN:
        raise InputError(
            f"Alignment needs at least {cleaning.FEWEST_TO_ALIGN} trials of a session, labelled or not, and "
            f"{whose} has {counted(count, 'usable trial')}."
        )


def require_eog(trials: Trials, remedy: str) -> np.ndarray:
    if trials.eog is None:
        raise InputError(f"EOG regression needs EOG channels, and {trials.source.name} has none. {remedy}")
    if not np.isfinite(trials.eog).all():
        raise InputError(f"{trials.source.name}: the EOG channels have NaN or infinite samples. {remedy}")
    return trials.eog


def check_and_keep(trials: Trials, cell: Cell) -> np.ndarray:
    """`kept_trials`, once the data is known to allow the cell's preparation."""
    if cell.eog == "regress":
        require_eog(trials, "Use --eog keep.")
    if cell.mirror != "off":
        mirrored_channels(trials.channels), mirrored_classes(trials.classes)
    kept = kept_trials(trials, cell)
    if cell.align:
        for (subject, session), rows in trials.session_rows().items():
            require_enough_to_align(int(kept[rows].sum()), f"session {session} of {subject}")
    return kept


def prepared_blocks(trials: Trials, cell: Cell) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows of the cell's bank of features, and the segments for them. Mirror images follow all recorded trials."""
    for rows in trials.session_rows().values() if cell.align else _blocks(trials):
        segments = _cleaned(trials, cell, rows)
        if cell.align:
            segments = aligned(segments, segments, cell, trials.sfreq, "a session")
        yield rows, segments
        if cell.mirror != "off":
            yield rows + len(trials), segments[:, mirrored_channels(trials.channels)]
