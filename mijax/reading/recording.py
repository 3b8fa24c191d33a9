"""What a format's reader returns: a file's content, before channels are chosen and trials are cut."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.options import MICROVOLTS, ReadOptions

NO_LABEL = ""
UNLABELLED_CUE = "?"  # as an event's code, or as a class in --events


class Unusable(InputError):
    """A sound file that holds no trials. It is passed over with a warning if other files do hold some."""

    def __init__(self, message: str, trials: int = 0, reason: str = "") -> None:
        super().__init__(message)
        self.trials, self.reason = trials, reason


@dataclass(frozen=True)
class Event:
    sample: int  # 0-based; of cut trials, the trial's index
    code: str
    flagged: bool = False
    duration: float = np.inf  # seconds for which the class holds


@dataclass
class Recording:
    """A continuous recording or, if `tmin` is set, trials that are already cut."""

    path: Path
    channels: list[str]
    sfreq: float
    samples: int  # in all, or per trial
    read: Callable[[list[int]], np.ndarray]  # channel positions → µV, (channel, sample) or (trial, channel, sample)
    events: list[Event] = field(default_factory=list)
    classes: dict[str, str] | None = None  # code → class, where the format defines it
    tmin: float | None = None
    named: bool = True  # whether the file itself names the channels
    eog: list[int] = field(default_factory=list)
    auxiliary: list[int] = field(default_factory=list)  # neither EEG nor EOG
    gaps: list[tuple[int, int]] = field(default_factory=list)  # [start, stop): no trial may span one
    artefacts: list[tuple[int, int]] = field(default_factory=list)  # trials that touch one are flagged
    subject: str | None = None
    session: str | None = None
    run: str | None = None  # if set, no other file should hold this run of this session
    dataset: str | None = None
    original: bool = True
    labels_home: str | None = None  # where withheld labels are published
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def reader_of(signals: np.ndarray, to_microvolts: float = 1.0) -> Callable[[list[int]], np.ndarray]:
    """A `Recording.read` for an array whose last two axes are (channel, sample)."""
    return lambda positions: signals[..., positions, :].astype(np.float64) * to_microvolts


def stated_unit(options: ReadOptions, assumptions: list[str]) -> float:
    """µV per stored value, for a file that names no unit."""
    if options.units is None:
        assumptions.append("Values are taken to be µV (--units).")
    return MICROVOLTS[options.units or "uv"]


def stated_rate(options: ReadOptions, usual: float, assumptions: list[str]) -> float:
    if options.sfreq is None:
        assumptions.append(f"The rate is taken to be {usual:g} Hz (--sfreq).")
    return options.sfreq or usual


def code_text(value: object) -> str:
    """769, 769.0 and '769.000' all give '769'."""
    try:
        return f"{float(str(value)):.15g}"
    except ValueError:
        return str(value).strip()


def trigger_events(trigger: np.ndarray) -> list[Event]:
    """An event wherever the trigger changes to a code. One that is held for several samples counts once."""
    changes = np.flatnonzero(np.concatenate([[True], trigger[1:] != trigger[:-1]]))
    codes = ((int(sample), code_text(trigger[sample])) for sample in changes)
    return [Event(sample, code) for sample, code in codes if code not in ("0", "-0", "", "nan")]
