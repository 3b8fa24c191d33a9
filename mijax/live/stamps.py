"""Finds lost samples in the time stamps of a stream, as they come."""

import numpy as np

HISTORY_SECONDS = 10.0
EXACT_SECONDS = 2e-5  # Stamps whose intervals differ by less than this are counted off a clock of samples.
LEAST_LOSS_SECONDS = 0.1  # Where stamps jitter, a shorter jump is taken for the computer's delay.
RATE_TOLERANCE = 0.05


class Stamps:
    """Exact stamps show a single lost sample. Others show a jump only if it is twice as long as their jitter."""

    def __init__(self, sfreq: float) -> None:
        self._period, self._kept = 1 / sfreq, round(HISTORY_SECONDS * sfreq)
        self._intervals = np.zeros(0)  # These are the latest ones that were no loss.
        self._excesses = np.zeros(0)  # These say how much later than due each of the latest samples came.
        self.latest: float | None = None

    def losses(self, stamps: np.ndarray) -> dict[int, int]:
        """For each of these samples that follows a loss, the number that are missing before it."""
        intervals = np.diff(stamps, prepend=stamps[0] - self._period if self.latest is None else self.latest)
        lost = np.zeros(len(stamps))
        if intervals.max() > 1.5 * self._period:
            lost = self._lost(intervals)
        known = slice(self.latest is None, None)
        self._intervals = np.append(self._intervals, intervals[known][lost[known] == 0])[-self._kept :]
        self._excesses = np.append(self._excesses, intervals - (1 + lost) * self._period)[-self._kept :]
        self.latest = float(stamps[-1])
        return {int(place): int(lost[place]) for place in np.flatnonzero(lost)}

    def _lost(self, intervals: np.ndarray) -> np.ndarray:
        # A delay is made up for by samples that come too soon, and a loss is not.
        lateness = np.cumsum(self._excesses)
        jitter = (np.maximum.accumulate(lateness) - lateness).max(initial=0)
        is_loss = intervals - self._period > max(LEAST_LOSS_SECONDS, 2 * jitter)
        usual = np.append(self._intervals, intervals[1:][intervals[1:] <= 1.5 * self._period])
        if not len(usual) or np.ptp(usual) > EXACT_SECONDS or usual[0] < self._period / 2:
            return np.where(is_loss, np.round(intervals / self._period) - 1, 0)
        counts = np.round(intervals / (period := np.median(usual)))
        return np.where(is_loss | (np.abs(intervals - counts * period) < EXACT_SECONDS), np.maximum(counts - 1, 0), 0)

    def other_rate(self) -> float | None:
        """The rate that the latest stamps show, if that is not the stated one."""
        if len(self._intervals) < self._kept or not (mean := self._intervals.mean()) > 0:
            return None
        return float(1 / mean) if abs(mean / self._period - 1) > RATE_TOLERANCE else None
