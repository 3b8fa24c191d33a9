"""Trials → the segments that features are computed from. Training and prediction both go through here."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mijax.errors import InputError
from mijax.ranges import Range
from mijax.text import counted
from mijax.trials import cleaning
from mijax.trials.dead import dead_channels, spoilt
from mijax.trials.mirroring import mirror_images
from mijax.trials.trials import WITHIN_SPAN, Trials, centred, resample, same_rate, segment_slice

BLOCK_TRIALS = 1024  # at a time, so that a large data set is not copied whole


@dataclass(frozen=True)
class Preparation:
    """In this order: resample, cut, centre, regress EOG out, align each session, mirror."""

    segment: Range
    sfreq: float
    regress_eog: bool = False
    amplitude_limit: float = 0.0  # µV, or 0 for none. Trials beyond it are prepared too, but align nothing.
    align: bool = False
    mirror: bool = False
    # What to tell the user if the trials lack the segment, or the EOG.
    span_remedy: str = WITHIN_SPAN
    eog_remedy: str = "Use --eog keep."
    # A model that was adapted to a person aligns all their trials by this matrix.
    whitening: np.ndarray | None = field(default=None, compare=False)

    @property
    def samples(self) -> int:
        return round((self.segment[1] - self.segment[0]) * self.sfreq)

    def cut(self, signals: np.ndarray, sfreq: float, tmin: float, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The centred segment of signals (trial, channel, sample) that start at `tmin`."""
        segment_slice(self.segment, sfreq, tmin, signals.shape[2], self.span_remedy)
        if not same_rate(sfreq, self.sfreq):
            signals, rows = resample(signals[rows], sfreq, self.sfreq), slice(None)
        start = round((self.segment[0] - tmin) * self.sfreq)
        segments = signals[rows, :, start : start + self.samples]
        if short := self.samples - segments.shape[2]:  # by the rounding of two rates alone
            segments = np.pad(segments, ((0, 0), (0, 0), (0, short)), "edge")
        return centred(segments)

    def whitening_by(self, reference: np.ndarray, whose: str | None = None) -> np.ndarray:
        """The matrix that aligns on these segments. If it is told `whose` they are, it refuses too few of them."""
        reference = reference[cleaning.within_amplitude(reference, self.amplitude_limit)]
        if whose:
            _require_enough_to_align(len(reference), whose)
        if (alive := ~spoilt(dead_channels(reference, self.sfreq))).any():
            reference = reference[alive]
        return cleaning.session_whitening(reference, self.sfreq)

    def aligned(self, segments: np.ndarray, whose: str) -> np.ndarray:
        """The segments of one session."""
        return (self.whitening_by(segments, whose) if self.whitening is None else self.whitening) @ segments

    def blocks(self, trials: Trials) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows and their segments, a few at a time. The row of a mirror image is `len(trials)` after its trial's."""
        for rows, segments in self._recorded(trials):
            yield rows, segments
            if self.mirror:
                yield rows + len(trials), mirror_images(segments, trials.channels)

    def segments(self, trials: Trials) -> np.ndarray:
        """Of all trials in their order, without mirror images."""
        prepared = np.empty((len(trials), len(trials.channels), self.samples), np.float32)
        for rows, segments in self._recorded(trials):
            prepared[rows] = segments
        return prepared

    def usable(self, trials: Trials) -> np.ndarray:
        """A mask of the trials within the amplitude limit. Raises if the data does not allow this preparation."""
        self.require_eog(trials)
        kept = np.ones(len(trials), bool)
        for rows in _in_blocks(trials) if self.amplitude_limit else ():
            kept[rows] = cleaning.within_amplitude(self.cleaned(trials, rows), self.amplitude_limit)
        for whose, rows in _sessions(trials) if self.align else ():
            _require_enough_to_align(int(kept[rows].sum()), whose)
        return kept

    def dead(self, trials: Trials) -> np.ndarray:
        """A mask (trial, channel) of what is flat or railed within the segment."""
        span = segment_slice(self.segment, trials.sfreq, trials.tmin, trials.signals.shape[2], self.span_remedy)
        return dead_channels(trials.signals[..., span], trials.sfreq)

    def _recorded(self, trials: Trials) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        self.require_eog(trials)
        if not self.align:
            yield from ((rows, self.cleaned(trials, rows)) for rows in _in_blocks(trials))
            return
        for whose, rows in _sessions(trials):
            segments = self.cleaned(trials, rows)
            yield rows, self.aligned(segments, whose)

    def cleaned(self, trials: Trials, rows: np.ndarray) -> np.ndarray:
        """The segments of these rows, before any alignment."""
        segments = self.cut(trials.signals, trials.sfreq, trials.tmin, rows)
        if not self.regress_eog:
            return segments
        assert trials.eog is not None
        return cleaning.regress_eog(segments, self.cut(trials.eog, trials.sfreq, trials.tmin, rows))

    def require_eog(self, trials: Trials) -> None:
        if not self.regress_eog:
            return
        if trials.eog is None:
            raise InputError(f"EOG regression needs EOG channels, and {trials.source.name} has none. {self.eog_remedy}")
        if not np.isfinite(trials.eog).all():
            raise InputError(f"{trials.source.name}: the EOG channels have NaN or infinite samples. {self.eog_remedy}")


def _in_blocks(trials: Trials) -> list[np.ndarray]:
    return np.split(np.arange(len(trials)), range(BLOCK_TRIALS, len(trials), BLOCK_TRIALS))


def _sessions(trials: Trials) -> list[tuple[str, np.ndarray]]:
    return [(f"session {session} of {subject}", rows) for (subject, session), rows in trials.session_rows().items()]


def _require_enough_to_align(count: int, whose: str) -> None:
    if count < cleaning.FEWEST_TO_ALIGN:
        raise InputError(
            f"Alignment needs at least {cleaning.FEWEST_TO_ALIGN} trials of a session, labelled or not, and "
            f"{whose} has {counted(count, 'usable trial')}."
        )
