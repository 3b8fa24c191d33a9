"""What each class looks like in each subject's EEG."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.analysis.signal import measures
from mijax.errors import InputError
from mijax.ranges import format_range
from mijax.reading.loading import load_trials
from mijax.reading.options import ReadOptions
from mijax.text import naturally_sorted
from mijax.trials.names import CHANNEL_GROUPS, members
from mijax.trials.paradigms import MOTOR_IMAGERY, P300, SSVEP, paradigm_of
from mijax.trials.trials import Trials, centred

POWER, SPECTRA, WAVEFORMS = "power", "spectra", "waveforms"
KINDS = {SSVEP: SPECTRA, P300: WAVEFORMS}
# For each kind, these channels are shown if the data has them, and else some of this group.
WANTED = {
    POWER: (("C3", "Cz", "C4"), "motor"),
    SPECTRA: (("O1", "Oz", "O2"), "occipital"),
    WAVEFORMS: (("Fz", "Cz", "Pz"), "occipital"),
}
BEFORE_CUE = {POWER: -1.0, WAVEFORMS: -0.1}  # So many seconds are read for a baseline.
FREQUENCIES, TIME_STEP = np.arange(6.0, 33.0, 2.0), 0.1
HIGHEST_HZ, MOST_FOR_SPECTRA = 70.0, 64  # The spectrum of all channels is that of so many trials of each subject.


@dataclass(frozen=True)
class Person:
    """One subject, or the mean of all.

    Attributes:
        values: (class, shown channel, …). The rest is frequency and time for the change of power in %, frequency for
            spectra in dB, and time for waveforms in µV.
        spectra: (channel, frequency), in dB of µV²/Hz.
        faults: The channels that are dead or noisy, each with words on it.
    """

    values: np.ndarray
    spectra: np.ndarray
    faults: dict[str, str]


@dataclass(frozen=True)
class SignalSummary:
    """Attributes:
    kind: What the `values` are, which follows from the paradigm.
    baseline: What they are set against, in words.
    frequencies, times: The last axes of the values. One that they lack is empty.
    """

    kind: str
    classes: list[str]
    channels: list[str]
    shown: list[str]
    baseline: str
    frequencies: np.ndarray
    times: np.ndarray
    spectrum_frequencies: np.ndarray
    subjects: int
    group: Person
    people: dict[str, Person]


def _kind(trials: Trials) -> str:
    kind = KINDS.get(paradigm_of(trials.source.paradigm, trials.classes) or MOTOR_IMAGERY, POWER)
    too_short = trials.span[1] - trials.span[0] < 2 * (measures.EDGE_SECONDS + TIME_STEP)
    return SPECTRA if kind == POWER and (too_short or trials.sfreq < 4 * FREQUENCIES[0]) else kind


def with_time_before_the_cue(trials: Trials, path: Any, options: ReadOptions) -> Trials:
    """Reads continuous recordings again from before each cue. If that fails, the trials serve as they are."""
    start = BEFORE_CUE.get(_kind(trials), np.inf)
    if trials.tmin <= start or path is None or np.isnan(trials.onsets).all():
        return trials
    subjects, sessions = (np.unique(column).tolist() for column in (trials.subjects, trials.sessions))
    try:
        wider = load_trials(path, dataclasses.replace(options, span=format_range((start, trials.span[1]))), subjects)
        wider = wider.select(subjects, sessions)
    except InputError:
        return trials
    return wider if len(wider) > 0.8 * len(trials) and wider.classes == trials.classes else trials


def _shown(channels: list[str], kind: str) -> list[str]:
    wanted, group = WANTED[kind]
    if len(found := [name for name in wanted if name in channels]) > 1:
        return found
    if kind != POWER and len(channels) <= 4:
        return channels
    near = members(channels, CHANNEL_GROUPS[group])
    pool = [*found, *near] if len(near) > 1 else channels
    return list(dict.fromkeys(pool[round(place)] for place in np.linspace(0, len(pool) - 1, 3)))


def _decibels(densities: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(densities, 1e-12))


class _Measure:
    """The values of one kind, for the trials of one subject."""

    def __init__(self, trials: Trials, kind: str) -> None:
        self._kind, self._sfreq = kind, trials.sfreq
        self.frequencies, self.times, self.baseline = np.zeros(0), np.zeros(0), ""
        times = trials.tmin + np.arange(trials.signals.shape[2]) / trials.sfreq
        self._places = np.arange(len(times))
        if kind == SPECTRA:
            self.frequencies = measures.spectra(trials.signals[:1, :1], trials.sfreq, 2.0)[0]
            return
        if kind == POWER:
            self.frequencies, edge = FREQUENCIES[0.45 * trials.sfreq > FREQUENCIES], measures.EDGE_SECONDS
            self._places = self._places[(times >= times[0] + edge) & (times <= times[-1] - edge)]
            self._places = self._places[:: max(round(TIME_STEP * trials.sfreq), 1)]
        self.times = times[self._places]
        # A wavelet just before the cue would reach past it.
        self._baseline = self.times < (-measures.EDGE_SECONDS if kind == POWER else 0)
        if self._baseline.any() and not self._baseline.all():
            first, last = self.times[self._baseline][[0, -1]].round(2) + 0.0
            self.baseline = f"the time before the cue ({first:g} to {last:g} s)"
        else:
            self._baseline[:], self.baseline = True, "the whole trial, for lack of time before the cue"

    def __call__(self, by_class: list[np.ndarray]) -> np.ndarray:
        """A class without trials gives NaN."""
        present = [self._of_class(x) for x in by_class if len(x)]
        values = np.full((len(by_class), *present[0].shape), np.nan)
        values[[len(x) > 0 for x in by_class]] = present
        if self._kind == WAVEFORMS:
            return values - values[..., self._baseline].mean(-1, keepdims=True)
        if self._kind == SPECTRA:
            return _decibels(values)
        reference = np.nanmean(values[..., self._baseline], (0, -1), keepdims=True)  # The classes share it.
        return 100 * (values / np.where(reference > 0, reference, np.nan) - 1)

    def _of_class(self, signals: np.ndarray) -> np.ndarray:
        if self._kind == POWER:
            return measures.wavelet_power(signals, self._sfreq, self.frequencies, self._places)
        return measures.spectra(signals, self._sfreq, 2.0)[1] if self._kind == SPECTRA else signals.mean(0, np.float64)


def _mean(people: dict[str, Person]) -> Person:
    whose: dict[str, dict[str, list[str]]] = {}
    for name, person in people.items():
        for channel, fault in person.faults.items():
            whose.setdefault(channel, {}).setdefault(fault, []).append(name)
    faults = {
        channel: ", ".join(f"{fault} in {names[0] if len(names) == 1 else len(names)}" for fault, names in own.items())
        for channel, own in whose.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A channel may be dead in everyone.
        values = np.nanmean([person.values for person in people.values()], 0)
    return Person(values, np.median([person.spectra for person in people.values()], 0), faults)


def summarize_signal(trials: Trials) -> SignalSummary:
    kind, channels, people = _kind(trials), list(trials.channels), {}
    shown, measure, classes = _shown(channels, kind), _Measure(trials, kind), list(trials.classes) or [""]
    positions = list(map(channels.index, shown))
    for subject in naturally_sorted(np.unique(trials.subjects)):
        rows = np.flatnonzero(trials.subjects == subject)
        some = centred(trials.signals[rows[:: -(-len(rows) // MOST_FOR_SPECTRA)]])
        frequencies, densities = measures.spectra(some, trials.sfreq, 1.0)
        drawn = frequencies <= max(HIGHEST_HZ, frequencies[1])  # A very short trial has none below that.
        faults = dict(zip(channels, measures.faults(some, trials.sfreq, frequencies, densities), strict=True))
        signals = centred(trials.signals[rows[:, None], positions])
        sound = measures.without_artefacts(signals, trials.sfreq)
        by_class = [signals[(trials.labels[rows] == name) & (sound | ~sound.any())] for name in classes]
        if any(map(len, by_class)):
            spectra = _decibels(densities[:, drawn])
            people[subject] = Person(measure(by_class), spectra, {name: x for name, x in faults.items() if x})
    axes = measure.frequencies, measure.times, frequencies[drawn]
    names = [name or "all trials" for name in classes]
    return SignalSummary(kind, names, channels, shown, measure.baseline, *axes, len(people), _mean(people), people)
