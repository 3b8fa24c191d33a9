"""Breaks in time, from a sample counter, a validity channel or time stamps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mijax.reading.channels.roles import with_role
from mijax.reading.recording import Recording

USUAL_RATES = np.array([100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048])
PLAUSIBLE_RATES = (20, 50_000)
FEWEST_STAMPS = 8
# Beside a counter, which shows every lost sample, a shorter jump of the stamps is the computer's delay.
LONGEST_DELAY_SECONDS = 0.5


@dataclass(frozen=True)
class Clock:
    """What a recording's time stamps say."""

    start: float
    period: float  # These are the measured seconds from one sample to the next.
    jitter: float  # The time stamps scatter by so many seconds.
    samples: int
    jumps: dict[int, float]  # For the first sample after each jump, it gives the seconds that are missing.

    @property
    def uncertainty(self) -> float:
        """The relative error that the jitter leaves in the measured period."""
        return 2 * self.jitter / (self.period * self.samples)

    @property
    def sfreq(self) -> float:
        """The nominal rate: a quartz and a computer's clock differ a little."""
        measured = 1 / self.period
        usual = USUAL_RATES[np.abs(np.log(USUAL_RATES / measured)).argmin()]
        for nominal, tolerance in ((usual, max(1e-3, self.uncertainty)), (round(measured), 1e-3)):
            if abs(measured - nominal) < tolerance * measured:
                return float(nominal)
        return round(measured, 3)


def _rough_period(stamps: np.ndarray) -> float:
    """Over few samples jitter spoils it, and over many, breaks do. The span whose estimates agree best wins."""
    best, period = np.inf, 0.0
    for lag in (lag for lag in (1, 16, 128, 1024) if lag == 1 or 3 * lag < len(stamps)):
        low, middle, high = np.quantile(stamps[lag:] - stamps[:-lag], (0.2, 0.5, 0.8))
        if middle > 0 and (high - low) / middle < best:
            best, period = (high - low) / middle, middle / lag
    return period


def _jumps(stamps: np.ndarray, period: float) -> tuple[float, dict[int, float]]:
    """The jitter, and the steps after which the stamps stay late or early. Jitter is made up for within a second."""
    late, excess = stamps - period * np.arange(len(stamps)), np.diff(stamps) - period
    window = int(np.clip(1 / period, 4, len(stamps) // 2))
    blocks = late[: len(late) // window * window].reshape(-1, window)
    steady = (np.abs(excess) < period / 2).mean() > 0.98
    jitter = float(np.quantile(np.abs(excess), 0.9) if steady else np.quantile(np.ptp(blocks, axis=1), 0.3))
    tolerance, jumps, previous = max(0.6 * period, 2 * jitter), {}, 0
    for row in (np.flatnonzero(np.abs(excess) > tolerance) + 1).tolist():
        shift = np.median(late[row : row + window]) - np.median(late[max(row - window, previous) : row])
        if abs(shift) > tolerance and shift * excess[row - 1] > 0:
            jumps[row], previous = float(excess[row - 1] if steady else shift), row
    return jitter, jumps


def _packet_clock(stamps: np.ndarray, start: float) -> Clock | None:
    """For samples that arrive in packets of one size and one stamp, if many packets clearly never came.

    Frequent losses would otherwise pass for jitter and a lower rate.
    """
    firsts = np.flatnonzero(np.diff(stamps)) + 1
    if len(firsts) < 2 * FEWEST_STAMPS or (size := int(np.median(np.diff(firsts)))) < 2:
        return None
    intervals = np.diff(stamps[firsts])
    usual = np.median(intervals)
    if not usual > 0 or (np.diff(firsts) == size).mean() < 0.98:
        return None
    packets = np.maximum((intervals / usual).round(), 1)
    # A packet that is merely late is followed by one that comes too soon.
    regular = np.abs(intervals / usual - packets) < 0.4
    if (packets > 1).mean() < 0.02 or regular.mean() < 0.99:
        return None
    short = regular & (packets < 4)
    period = intervals[short].sum() / packets[short].sum() / size
    jumps = {int(firsts[n + 1]): float(intervals[n] - size * period) for n in np.flatnonzero((packets > 1) | ~regular)}
    return Clock(start, period, float(np.quantile(np.abs(intervals - usual * packets), 0.9)), len(stamps), jumps)


def read_clock(stamps: np.ndarray) -> Clock | None:
    """None unless the stamps advance at some rate."""
    known = np.flatnonzero(np.isfinite(stamps) & (np.abs(stamps) < 1e19))
    if len(known) < max(FEWEST_STAMPS, len(stamps) / 100):
        return None
    start = float(stamps[known[0]])
    stamps = np.interp(np.arange(len(stamps)), known, stamps[known] - start)
    if clock := _packet_clock(stamps, start):
        return clock
    period = _rough_period(stamps)
    for _ in range(2):
        if not period > 1e-9:
            return None
        jitter, jumps = _jumps(stamps, period)
        period = (stamps[-1] - sum(jumps.values())) / (len(stamps) - 1)
    return Clock(start, period, jitter, len(stamps), jumps) if period > 1e-9 else None


def counter_breaks(counter: np.ndarray) -> dict[int, float] | None:
    """The sample after each break → the samples that are missing, or below 0 repeated. None if it does not count.

    A counter may wrap, go up in twos, or hold each value twice.
    """
    if len(counter) < FEWEST_STAMPS or not np.isfinite(counter).all():
        return None
    counter = counter.round()
    lag = 2 if 0.4 < (np.diff(counter) == 0).mean() < 0.6 else 1
    steps, bottom, top = counter[lag:] - counter[:-lag], counter.min(), counter.max()
    step = float(np.median(steps))
    if step not in (1, 2) or (steps == step).mean() < 0.8:
        return None
    cycle = top - bottom + step
    wraps = bool(top <= 256 or np.log2(cycle) % 1 == 0)
    wrapped = wraps & (counter[:-lag] == top) & (counter[lag:] <= bottom + lag - 1)
    missing = steps - step
    if wraps:  # A counter that wraps is taken to have gone the shorter way round.
        missing = (missing + cycle / 2) % cycle - cycle / 2
    rows = np.flatnonzero((steps != step) & ~wrapped)
    rows = rows[np.diff(rows, prepend=-2) >= lag]  # With a lag of two, each break shows in two rows.
    return {int(row) + lag: float(missing[row] * lag / step) for row in rows}


def _counter_and_invalid(
    names: Sequence[str], column: Callable[[int], np.ndarray | None]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    def first(role: str) -> np.ndarray | None:
        return next((values for values in map(column, with_role(names, role)) if values is not None), None)

    if (valid := first("valid")) is not None:
        return first("counter"), np.nan_to_num(valid) == 0
    return first("counter"), None if (invalid := first("invalid")) is None else np.nan_to_num(invalid) != 0


def mark_breaks(
    recording: Recording, names: Sequence[str], column: Callable[[int], np.ndarray | None], clock: Clock | None = None
) -> None:
    """No trial will span a break, and cues that are given in seconds will still meet their samples.

    `names` are those of the file's channels, and `column` gives the numbers in one of them, if it holds any.
    """
    counter, invalid = _counter_and_invalid(names, column)
    counted = None if counter is None else counter_breaks(counter)
    lost = dict(counted or {})
    if clock:
        recording.timeline.start = clock.start
        if clock.uncertainty < 1e-4 and abs(clock.period * recording.sfreq - 1) < 0.01:
            recording.timeline.drift = clock.period * recording.sfreq
        for row, seconds in clock.jumps.items():
            if counted is None or abs(seconds) > LONGEST_DELAY_SECONDS:
                lost[row] = seconds / clock.period
    recording.add_breaks(lost)
    if invalid is not None and not invalid.all():  # a channel that is never set says nothing
        edges = np.flatnonzero(np.diff(invalid, prepend=False, append=False))
        recording.gaps += [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]
