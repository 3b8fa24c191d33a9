"""`Trials`: what every format becomes."""

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Self

import numpy as np

from mijax.errors import InputError, unknown
from mijax.ranges import Range, format_range
from mijax.text import naturally_sorted
from mijax.trials.names import channel_name, class_order, electrode_key, find_channels, known_class, same_name

LARGE_VALUE = 2048.0  # µV. Up to here float32 rounds by less than 0.0001 µV.
WITHIN_SPAN = "Choose --segments within that span."
# These fields of `Trials` have one value for each trial.
COLUMNS = ("labels", "subjects", "sessions", "numbers", "flagged", "onsets", "blocks", "bad_channels")


@dataclass(frozen=True)
class Source:
    """Where trials came from, and what was assumed or left out on the way.

    Attributes:
        dataset: The name of a known set, such as `bciiv2b`, or `simulated`.
        original: Whether they were read from that set's own files, and not from a processed copy.
        dropped: For each reason, the number of trials that were left out for it.
        paradigm: The paradigm, if one was stated.
        told: The options for reading that say what the files cannot, so that new files can be read alike.
        reference: What the channels were measured against, if the files say so.
        chosen: The channels that were asked for, where the others were read only for a spatial step.
        sets: If several data sets were pooled, the facts of each by its name. Under `subjects`, they give for each
            subject's present name the one that it has in that set.
    """

    name: str = "arrays"
    dataset: str | None = None
    original: bool = False
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    paradigm: str | None = None
    told: dict[str, Any] = field(default_factory=dict)
    reference: str | None = None
    chosen: tuple[str, ...] = ()
    sets: dict[str, dict[str, Any]] = field(default_factory=dict)


def compact(signals: np.ndarray) -> np.ndarray:
    """float32, unless large values, as from an offset, need float64 until a segment is cut.

    Small values are rounded either way, so that no sample depends on another trial or on another part of its own.
    """
    if signals.dtype == np.float32:
        return signals
    with np.errstate(over="ignore"):
        rounded = signals.astype(np.float32, order="C")
    if not rounded.size or -LARGE_VALUE <= rounded.min() <= rounded.max() <= LARGE_VALUE:
        return rounded
    large = np.abs(rounded) > LARGE_VALUE
    return np.where(large, signals, rounded).astype(np.float64, copy=False) if large.any() else rounded


def same_rate(sfreq: float, other: float) -> bool:
    return bool(np.isclose(sfreq, other, rtol=1e-6))


def resample(signals: np.ndarray, sfreq: float, target: float) -> np.ndarray:
    """Polyphase resampling along the last axis."""
    if same_rate(sfreq, target):
        return signals
    from scipy.signal import resample_poly

    ratio = Fraction(target / sfreq).limit_denominator(2000)
    mean = signals.mean(-1, keepdims=True, dtype=np.float64)
    return resample_poly(signals - mean, ratio.numerator, ratio.denominator, axis=-1, padtype="line") + mean


def centred(signals: np.ndarray) -> np.ndarray:
    """float32, with each channel's mean removed in float64."""
    result = np.empty(signals.shape, np.float32)
    np.subtract(signals, signals.mean(-1, keepdims=True, dtype=np.float64), out=result, casting="same_kind")
    return result


def sample_count(segment: Range, sfreq: float) -> int:
    return round((segment[1] - segment[0]) * sfreq)


def segment_slice(segment: Range, sfreq: float, tmin: float, samples: int, remedy: str = WITHIN_SPAN) -> slice:
    start = round((segment[0] - tmin) * sfreq)
    stop = start + sample_count(segment, sfreq)
    if start < 0 or stop > samples:
        raise InputError(
            f"The segment {format_range(segment)} s lies outside the trials, which span "
            f"{tmin:g} to {tmin + samples / sfreq:g} s after the cue. {remedy}"
        )
    return slice(start, stop)


def _missing(values: Any) -> np.ndarray:
    """Marks NaN, None and pandas' NA. In an array of text, NumPy has already made a NaN into "nan"."""
    array = np.asarray(values)
    spelt = np.isin(array.astype(str), ("nan", "<NA>"))
    return spelt | np.vectorize(lambda x: x is None, [bool])(array) if array.dtype == object else spelt


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Cued EEG trials. Time 0 is the cue. A single value of `labels`, `subjects` or `sessions` serves all trials.

    Attributes:
        signals: (trial, channel, sample), in µV, unfiltered.
        labels: Each trial's class name. It is empty if unknown, and NaN and None are taken for that.
        subjects: Each trial's subject.
        channels: Channel names.
        sfreq: Sampling rate in Hz.
        sessions: Each trial's session.
        tmin: Time of the first sample, in seconds after the cue.
        numbers: Each trial's 0-based position in its session, which survives dropping other trials.
        flagged: Whether the recording marks the trial as an artefact.
        eog: (trial, EOG channel, sample), in µV, if recorded.
        onsets: Each cue's time in its session, in seconds; NaN if unknown. They show which trials overlap.
        blocks: Trials of a session that were cut from one recording of one class share a number here. Others have -1.
        bad_channels: For each trial, the channels that its recording marks as bad, joined by commas.
    """

    signals: np.ndarray
    labels: Any
    subjects: Any
    channels: Sequence[str]
    sfreq: float
    sessions: Any = "1"
    tmin: float = 0.0
    numbers: Any = None
    flagged: Any = False
    eog: np.ndarray | None = None
    source: Source = field(default_factory=Source)
    onsets: Any = np.nan
    blocks: Any = -1
    bad_channels: Any = ""

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        where, signals = self.source.name, np.asarray(self.signals)
        if signals.ndim != 3 or signals.dtype.kind not in "fiu" or not signals.size:
            raise InputError(f"{where}: signals must be numbers shaped (trial, channel, sample), not {signals.shape}.")
        if len(self.channels) != signals.shape[1]:
            raise InputError(f"{where}: {len(self.channels)} channel names for {signals.shape[1]} channels.")
        if not (0 < self.sfreq < np.inf and np.isfinite(self.tmin)):
            raise InputError(f"{where}: the sampling rate (--sfreq) must be positive, and tmin finite.")
        store("signals", compact(signals))
        store("channels", tuple(map(channel_name, self.channels)))
        store("sfreq", float(self.sfreq))
        store("tmin", float(self.tmin))
        store("labels", np.where(_missing(self.labels), "", np.asarray(self.labels).astype(str)))
        if _missing(self.subjects).any() or _missing(self.sessions).any():
            raise InputError(f"{where}: some trials have NaN or None for a subject or a session. Give each its own.")
        for name, kind in (("labels", str), ("subjects", str), ("sessions", str), ("flagged", bool), ("onsets", float)):
            store(name, self._per_trial(name, kind))
        names, codes = np.unique(self.labels, return_inverse=True)
        store("labels", np.array([known_class(name) or name for name in names])[codes])
        if self.numbers is None:
            numbers = np.zeros(len(self), int)
            for rows in self.session_rows().values():
                numbers[rows] = np.arange(len(rows))
            store("numbers", numbers)
        for name in ("numbers", "blocks"):
            store(name, self._per_trial(name, int))
        store("bad_channels", self._per_trial("bad_channels", str))

    def _per_trial(self, name: str, kind: type) -> np.ndarray:
        values: np.ndarray = np.asarray(getattr(self, name)).astype(kind)
        if values.ndim and values.size != len(self):
            raise InputError(f"{self.source.name}: {values.size} {name} for {len(self)} trials.")
        return values.ravel() if values.ndim else np.full(len(self), values)

    def __len__(self) -> int:
        return len(self.signals)

    def __repr__(self) -> str:
        return f"<Trials {self.signals.shape} at {self.sfreq:g} Hz from {self.source.name}>"

    @property
    def classes(self) -> tuple[str, ...]:
        return class_order(np.unique(self.labels))

    def codes(self, classes: Sequence[str] | None = None) -> np.ndarray:
        """Each trial's position among its own `classes`, or among the given ones."""
        names, inverse = np.unique(self.labels, return_inverse=True)
        return np.array(list(map((classes or self.classes).index, names)), np.int32)[inverse]

    @property
    def span(self) -> Range:
        return self.tmin, self.tmin + self.signals.shape[2] / self.sfreq

    def session_rows(self) -> dict[tuple[str, str], np.ndarray]:
        """The trials of each (subject, session), in order of appearance."""
        rows: dict[tuple[str, str], list[int]] = {}
        for row, key in enumerate(zip(self.subjects.tolist(), self.sessions.tolist(), strict=True)):
            rows.setdefault(key, []).append(row)
        return {key: np.array(members) for key, members in rows.items()}

    def take(self, chosen: np.ndarray) -> Self:
        """The trials at these indices, or where this mask holds."""
        if chosen.dtype == bool and chosen.all():
            return self
        values = {name: getattr(self, name) for name in ("signals", "eog", *COLUMNS)}
        return dataclasses.replace(self, **{name: x[chosen] for name, x in values.items() if x is not None})

    def matching(self, column: str, names: Sequence[str] | None) -> np.ndarray:
        """A mask of the trials whose `subjects` or `sessions` are among `names`, each of which must occur."""
        values = getattr(self, column)
        present, chosen = naturally_sorted(np.unique(values)), []
        for name in map(str, names or present):
            found = [name] if name in present else [other for other in present if same_name(name, other)]
            if not found:
                raise unknown(column.removesuffix("s"), name, present)
            chosen += found
        return np.isin(values, chosen)

    def select(self, subjects: Sequence[str] | None = None, sessions: Sequence[str] | None = None) -> Self:
        chosen = self.matching("subjects", subjects) & self.matching("sessions", sessions)
        if not chosen.any():
            raise InputError("No trial belongs to both the chosen --subjects and the chosen --sessions.")
        return self.take(chosen)

    def noting(self, warnings: Sequence[str] = (), assumptions: Sequence[str] = ()) -> Self:
        """The same trials, with more to tell of them."""
        source = dataclasses.replace(
            self.source,
            warnings=tuple(dict.fromkeys((*self.source.warnings, *warnings))),
            assumptions=(*self.source.assumptions, *assumptions),
        )
        return dataclasses.replace(self, source=source)

    def pick(self, channels: Sequence[str]) -> Self:
        found = find_channels(self.channels, channels, self.source.name)
        signals = self.signals if list(found) == list(range(len(self.channels))) else self.signals[:, list(found)]
        source = dataclasses.replace(self.source, chosen=())
        return dataclasses.replace(self, signals=signals, channels=list(found.values()), source=source)

    def choosing(self, channels: Sequence[str]) -> Self:
        """As `pick`, but the other channels stay for the spatial steps of a preparation."""
        found = find_channels(self.channels, channels, self.source.name)
        names = tuple(channel_name(found.get(position, name)) for position, name in enumerate(self.channels))
        chosen = tuple(names[position] for position in found)
        source = dataclasses.replace(self.source, chosen=() if chosen == names else chosen)
        return dataclasses.replace(self, channels=names, source=source)

    @property
    def chosen_channels(self) -> tuple[str, ...]:
        return self.source.chosen or tuple(self.channels)

    def with_set(self, channel_set: str | None) -> Self:
        """With only the channels of one of --channel-sets or, without one, the chosen ones."""
        own = self.pick(self.source.chosen) if self.source.chosen else self
        return own if channel_set in (None, "all") else own.pick(str(channel_set).split(","))

    def marked_as_bad(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """A mask (trial, channel)."""
        lists, places = np.unique(self.bad_channels[rows], return_inverse=True)
        keys = list(map(electrode_key, self.channels))
        masks = [np.isin(keys, list(map(electrode_key, names.split(",")))) for names in lists.tolist()]
        return np.array(masks, bool).reshape(-1, len(keys))[places]

    def cut(self, segment: Range, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(trial, channel, sample) of the segment in float32. Nothing outside it has any effect, not even the mean."""
        return centred(self.signals[rows, :, segment_slice(segment, self.sfreq, self.tmin, self.signals.shape[2])])

    def digest(self) -> str:
        """Of the content alone: file names and formats do not count."""
        facts = (self.signals.shape, self.channels, self.sfreq, self.tmin)
        columns = [column.tolist() for column in (self.labels, self.subjects, self.sessions, self.numbers)]
        digest = hashlib.blake2b(repr((facts, columns)).encode(), digest_size=16)
        digest.update(np.ascontiguousarray(self.signals).data)
        return digest.hexdigest()

    def eog_digest(self) -> str:
        return hashlib.blake2b(np.ascontiguousarray(self.eog).data, digest_size=16).hexdigest()
