"""Trials → the segments that features are computed from. A study, `predict`, `adapt` and a stream all come here."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mijax.errors import InputError
from mijax.ranges import Range
from mijax.text import counted
from mijax.trials.dead import dead_channels
from mijax.trials.steps import EogRegression, State, Step, warnings_of, within_amplitude
from mijax.trials.trials import WITHIN_SPAN, Trials, centred, resample, same_rate, sample_count, segment_slice

BLOCK_TRIALS = 1024  # So many trials are prepared at a time, so that a large data set is not copied whole.


@dataclass(frozen=True)
class Preparation:
    """Resamples, cuts and centres each trial, and then takes it through a chain of steps.

    Attributes:
        amplitude_limit: Trials beyond so many µV are prepared too, but are not `usable`. With 0 there is no limit.
        states: What each step has learnt of one person, by its name. Any other step is fitted to each session anew.
        span_remedy, eog_remedy: What to tell the user if the trials lack the segment, or the EOG.
    """

    segment: Range
    sfreq: float
    steps: tuple[Step, ...] = ()
    amplitude_limit: float = 0.0
    states: Mapping[str, State] = field(default_factory=dict, compare=False)
    span_remedy: str = WITHIN_SPAN
    eog_remedy: str = "Use --eog keep."

    @property
    def samples(self) -> int:
        return sample_count(self.segment, self.sfreq)

    @property
    def learns(self) -> bool:
        """Whether any step is fitted to a person's unlabelled trials."""
        return any(step.fewest_trials for step in self.steps)

    @property
    def fewest_trials(self) -> int:
        """The number of trials that it needs of a session before it can prepare any."""
        return max((step.fewest_trials for step in self.steps if step.name not in self.states), default=0)

    @property
    def reads_eog(self) -> bool:
        return any(isinstance(step, EogRegression) for step in self.steps)

    def cut(self, signals: np.ndarray, sfreq: float, tmin: float, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The centred segment of signals (trial, channel, sample) that start at `tmin`."""
        segment_slice(self.segment, sfreq, tmin, signals.shape[2], self.span_remedy)
        if not same_rate(sfreq, self.sfreq):
            signals, rows = resample(signals[rows], sfreq, self.sfreq), slice(None)
        start = round((self.segment[0] - tmin) * self.sfreq)
        segments = signals[rows, :, start : start + self.samples]
        if short := self.samples - segments.shape[2]:  # Rounding at two rates can leave a segment a sample short.
            segments = np.pad(segments, ((0, 0), (0, 0), (0, short)), "edge")
        return centred(segments)

    def inputs(self, trials: Trials, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The segments that the chain starts from. If a step reads the EOG, that follows the other channels."""
        parts = [trials.signals, *([self._eog_of(trials, rows)] if self.reads_eog else [])]
        segments = [self.cut(part, trials.sfreq, trials.tmin, rows) for part in parts]
        return np.concatenate(segments, 1) if self.reads_eog else segments[0]

    def apply(self, segments: np.ndarray, whose: str | None = None) -> np.ndarray:
        """Prepares the segments of one session. If it is told `whose` they are, it refuses too few of them."""
        return self._run(segments, self.states, {}, whose)[0]

    def fitted_to(self, segments: np.ndarray, whose: str | None = None) -> "Preparation":
        """This preparation with every step fitted to these segments, which then serve for all that it prepares."""
        return dataclasses.replace(self, states=self._run(segments, {}, {}, whose)[1])

    def warnings(self, segments: np.ndarray) -> list[str]:
        """What the steps leave out as they are fitted to a session, or how it differs from their calibration."""
        found: list[str] = []
        for step in self.steps if self.learns else ():
            segments = step.apply(state := self.states.get(step.name) or step.fit(segments), segments)
            found += filter(None, [step.misfit(state, segments)] if step.name in self.states else state.warnings)
        return found

    def session_warnings(self, trials: Trials) -> list[str]:
        """The `warnings` of each session, with its name."""
        found = [(whose, self.warnings(self.inputs(trials, rows))) for whose, rows in _sessions(trials) if self.learns]
        return [f"In {whose}: {text}" for whose, texts in found for text in texts]

    def one_class_warnings(self, trials: Trials) -> list[str]:
        """The labels serve this warning alone."""
        sessions = _sessions(trials) if self.fewest_trials else []
        single = [whose for whose, rows in sessions if len(own := set(trials.labels[rows])) == 1 and own != {""}]
        if not single:
            return []
        return [
            f"There is only one class in {single[0]}{f' and in {len(single) - 1} more' * (len(single) > 1)}. Aligning "
            "a session by itself then takes away what tells the classes apart. Give the runs of one sitting the same "
            "session, or calibrate on trials of every class."
        ]

    def running(self) -> "RunningPreparation":
        return RunningPreparation(self)

    def _run(
        self, segments: np.ndarray, fixed: Mapping[str, State], earlier: Mapping[str, State], whose: str | None = None
    ) -> tuple[np.ndarray, dict[str, State]]:
        """Gives the prepared segments and the states. A step that has no `fixed` state is fitted on the way."""
        states: dict[str, State] = {}
        for step in self.steps:
            if whose and step.fewest_trials and step.name not in fixed:
                _require_enough(step, within_amplitude(segments, self.amplitude_limit).sum(), whose)
            state = fixed.get(step.name) or step.fit(segments, earlier.get(step.name))
            segments = step.apply(state, segments)
            states |= {step.name: state} if step.fewest_trials else {}
        return segments, states

    def blocks(self, trials: Trials) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows and their prepared segments, a few at a time. A step that is fitted gets each session whole."""
        for whose, rows in _sessions(trials) if self.fewest_trials else _in_blocks(trials):
            yield rows, self.apply(self.inputs(trials, rows), whose)

    def segments(self, trials: Trials) -> np.ndarray:
        """The prepared segments of all trials, in their order."""
        prepared = np.empty((len(trials), len(trials.channels), self.samples), np.float32)
        for rows, segments in self.blocks(trials):
            prepared[rows] = segments
        return prepared

    def within_limit(self, segments: np.ndarray) -> np.ndarray:
        """A mask over `inputs`. The limit is in µV, so it is judged before any step that is fitted changes the unit."""
        unfitted = tuple(itertools.takewhile(lambda step: not step.fewest_trials, self.steps))
        return within_amplitude(dataclasses.replace(self, steps=unfitted).apply(segments), self.amplitude_limit)

    def usable(self, trials: Trials) -> np.ndarray:
        """A mask of the trials within the amplitude limit. Raises if the data does not allow this preparation."""
        self.cut(trials.signals[:1], trials.sfreq, trials.tmin)
        if self.reads_eog:
            self._eog_of(trials, slice(None))
        kept = np.ones(len(trials), bool)
        for _, rows in _in_blocks(trials) if self.amplitude_limit else ():
            kept[rows] = self.within_limit(self.inputs(trials, rows))
        for (whose, rows), step in itertools.product(_sessions(trials), self.steps):
            _require_enough(step, kept[rows].sum(), whose)
        return kept

    def dead(self, trials: Trials) -> np.ndarray:
        """A mask (trial, channel) of what is flat or railed within the segment."""
        span = segment_slice(self.segment, trials.sfreq, trials.tmin, trials.signals.shape[2], self.span_remedy)
        return dead_channels(trials.signals[..., span], trials.sfreq)

    def _eog_of(self, trials: Trials, rows: slice | np.ndarray) -> np.ndarray:
        if trials.eog is None:
            raise InputError(f"EOG regression needs EOG channels, and {trials.source.name} has none. {self.eog_remedy}")
        if not np.isfinite(trials.eog[rows]).all():
            raise InputError(f"{trials.source.name}: the EOG channels have NaN or infinite samples. {self.eog_remedy}")
        return trials.eog


class RunningPreparation:
    """Prepares trials as they come. Each step without a state is fitted to the trial at hand and those before it."""

    def __init__(self, preparation: Preparation) -> None:
        self._preparation, self._states = preparation, dict[str, State]()

    @property
    def learnt(self) -> int:
        """The fewest trials that any step has learnt from so far."""
        return min((state.trials for state in self._states.values()), default=0)

    @property
    def warnings(self) -> list[str]:
        """What the steps leave out of the latest trials."""
        return warnings_of(self._states)

    def apply(self, segments: np.ndarray) -> np.ndarray:
        """Takes the next segments, in their order."""
        prepared = []
        for segment in segments:
            one, self._states = self._preparation._run(segment[None], self._preparation.states, self._states)
            prepared.append(one)
        return np.concatenate(prepared)


def _in_blocks(trials: Trials) -> list[tuple[str, np.ndarray]]:
    starts = range(BLOCK_TRIALS, len(trials), BLOCK_TRIALS)
    return [(trials.source.name, rows) for rows in np.split(np.arange(len(trials)), starts)]


def _sessions(trials: Trials) -> list[tuple[str, np.ndarray]]:
    return [(f"session {session} of {subject}", rows) for (subject, session), rows in trials.session_rows().items()]


def _require_enough(step: Step, count: int, whose: str) -> None:
    if count < step.fewest_trials:
        raise InputError(
            f"{step.name.capitalize()} needs at least {step.fewest_trials} trials of a session, labelled or not, and "
            f"{whose} has {counted(int(count), 'usable trial')}."
        )
