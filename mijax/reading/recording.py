"""What a format's reader returns: a file's content, before channels are chosen and trials are cut."""

import bisect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.options import MICROVOLTS, ReadOptions

NO_LABEL = ""
UNLABELLED_CUE = "?"  # An event with this code, or this class in --events, is a cue without a label.
# EEGLAB, ERPLAB, MNE and BrainVision mark so where a recording was cut or resumed.
BOUNDARY = re.compile(r"(?i)(bad |edge )?boundary|-99(\.0*)?|bad_acq_skip|new segment/.*")
SAME_CUE_SECONDS = 0.02
IN_A_BREAK = "its cue falls in a pause, a gap or outside the recording"


class Unusable(InputError):
    """A sound file that holds no trials. It is passed over with a warning if other files do hold some."""

    def __init__(self, message: str, trials: int = 0, reason: str = "") -> None:
        super().__init__(message)
        self.trials, self.reason = trials, reason


@dataclass(frozen=True)
class Event:
    """Something that a recording marks. Lengths count samples.

    Attributes:
        sample: Where it is, counted from 0. Of trials that are already cut, it is the trial's index.
        length: The distance to the end of its trial, where the file's layout shows that.
        duration: How long the file says that it lasts, or 0. That may be the task, or only the cue's display.
        held: How long its label lasts, where labels stand on every row.
        origin: The column, channel or stream that it came from.
        problem: Why it cannot be a trial.
    """

    sample: int
    code: str
    flagged: bool = False
    length: float = np.inf
    duration: float = 0.0
    held: int = 0
    origin: str = ""
    problem: str | None = None


@dataclass
class Timeline:
    """Seconds on a recording's clock → its samples, of which some may be missing or there twice."""

    start: float = 0.0  # The clock showed this at the first sample.
    drift: float = 1.0  # So many seconds pass on the clock while one passes on the amplifier.
    firsts: list[int] = field(default_factory=lambda: [0])  # These samples begin an unbroken stretch.
    positions: list[float] = field(default_factory=lambda: [0.0])  # With no breaks, they would lie here.

    def sample_at(self, position: float) -> tuple[int, bool]:
        """And whether it was recorded."""
        position /= self.drift
        stretch = max(bisect.bisect_right(self.positions, position + 0.5) - 1, 0)
        sample = self.firsts[stretch] + round(position - self.positions[stretch])
        if stretch + 1 < len(self.firsts) and sample >= self.firsts[stretch + 1]:
            return self.firsts[stretch + 1], False
        return sample, True


@dataclass
class Recording:
    """A continuous recording or, if `tmin` is set, trials that are already cut."""

    path: Path
    channels: list[str]
    sfreq: float
    samples: int  # It counts those of the whole recording or, if that is already cut, of one trial.
    read: Callable[[list[int]], np.ndarray]  # It takes positions of channels, and gives their µV with time last.
    events: list[Event] = field(default_factory=list)
    classes: dict[str, str] | None = None  # It gives each code's class, where the format defines them.
    tmin: float | None = None
    onsets: np.ndarray | None = None  # If the file tells, these are the seconds at which its trials were cut.
    is_one_block: bool = False  # All of it is of one class, and is cut at regular times.
    named: bool = True  # whether the file itself names the channels
    eog: list[int] = field(default_factory=list)
    auxiliary: list[int] = field(default_factory=list)  # The file says that these channels are neither EEG nor EOG.
    sensors: list[int] = field(default_factory=list)  # Their names suggest that these are neither.
    bad: list[int] = field(default_factory=list)  # The file marks these channels as bad.
    unit: float | None = None  # µV per stored value, if the file or its format states one
    reference: str | None = None  # A sidecar may state what the channels were measured against.
    row_samples: np.ndarray | None = None  # If rows of a table were left out, this has each row's sample, or -1.
    text_columns: list[str] = field(default_factory=list)  # These columns are no channels, and may hold cues.
    timeline: Timeline = field(default_factory=Timeline)
    gaps: list[tuple[int, int]] = field(default_factory=list)  # [start, stop): no trial may span one
    artefacts: list[tuple[int, int]] = field(default_factory=list)  # A trial that touches one is flagged.
    subject: str | None = None
    session: str | None = None
    run: str | None = None  # if set, no other file should hold this run of this session
    dataset: str | None = None
    original: bool = True
    labels_home: str | None = None  # Labels that the file withholds are published at this address.
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_breaks(self, lost: Mapping[int, float]) -> None:
        """From the sample after each to the samples that are missing before it."""
        line = self.timeline
        for sample, count in sorted(lost.items()):
            line.positions.append(line.positions[-1] + sample - line.firsts[-1] + count)
            line.firsts.append(sample)
            self.gaps.append((sample, sample))

    def event_at(self, seconds: float, code: str, duration: float = 0.0) -> Event:
        """At so many seconds after the first sample, pauses included."""
        sample, recorded = self.timeline.sample_at(seconds * self.sfreq)
        return Event(sample, code, duration=duration * self.sfreq, problem=None if recorded else IN_A_BREAK)

    def event_in_row(self, row: int, code: str, duration: float = 0.0) -> Event:
        """At a sample as the file counts them."""
        known = self.row_samples is not None and 0 <= row < len(self.row_samples)
        sample = int(self.row_samples[row]) if self.row_samples is not None and known else row
        return Event(sample, code, duration=duration * self.sfreq, problem=IN_A_BREAK if known and sample < 0 else None)

    def replace_events(self, events: list[Event], source: Path) -> bool:
        """Takes the events of a file beside the recording, with a warning if its own contradict them.

        False if it keeps its own, because the others do not fit into it.
        """
        shared = {event.code for event in events} & {event.code for event in self.events}
        own, placed = {(e.code, e.sample) for e in self.events}, [e for e in events if not e.problem]
        reach = max(round(SAME_CUE_SECONDS * self.sfreq), 1)
        differing = sum(
            not any((event.code, event.sample + shift) in own for shift in range(-reach, reach + 1))
            for event in placed
            if event.code in shared
        )
        outside = sum(not 0 <= event.sample <= self.samples for event in placed)
        stale = outside > len(placed) / 10
        if stale:
            self.warnings.append(
                f"{outside:,} of the {len(placed):,} events in {source} lie outside {self.path.name}, so they may be "
                f"for another rate or another cut of it. {'Its own events are' if differing else 'The rest are'} used."
            )
        elif differing:
            self.warnings.append(
                f"{source} is used, but {differing:,} of its events disagree with those in {self.path.name} itself."
            )
        if not (stale and differing):
            self.events = events
        return self.events is events


def reader_of(signals: np.ndarray, to_microvolts: float = 1.0) -> Callable[[list[int]], np.ndarray]:
    """A `Recording.read` for an array whose last two axes are (channel, sample)."""
    return lambda positions: signals[..., positions, :].astype(np.float64) * to_microvolts


def stated_unit(options: ReadOptions, assumptions: list[str]) -> float:
    """µV per stored value, for a file that names no unit."""
    if options.units is None:
        assumptions.append("Values are taken to be µV (--units).")
    return MICROVOLTS[options.units or "uv"]


def stated_rate(options: ReadOptions, usual: float, assumptions: list[str]) -> float:
    stated = options.recorded_sfreq or options.sfreq
    if stated is None:
        assumptions.append(f"The rate is taken to be {usual:g} Hz (--sfreq).")
    return stated or usual


def set_recorded_rate(recording: Recording, options: ReadOptions) -> None:
    """Cues stay at their samples."""
    if options.recorded_sfreq and options.recorded_sfreq != recording.sfreq:
        rates = f"{options.recorded_sfreq:g} Hz, not at the {recording.sfreq:g} that they show"
        recording.assumptions.append(f"The files are taken to be recorded at {rates} (--recorded-sfreq).")
        recording.sfreq, recording.timeline.drift = options.recorded_sfreq, 1.0


def code_text(value: object) -> str:
    """769, 769.0 and '769.000' all give '769'."""
    try:
        return f"{float(str(value)) + 0.0:.15g}"
    except ValueError:
        return str(value).strip()
