"""Trials → the segments that features are computed from. A study, `predict`, `adapt` and a stream all come here."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mijax.errors import InputError
from mijax.ranges import Range
from mijax.text import counted
from mijax.trials.dead import dead_channels, spoilt
from mijax.trials.preparing.alignment import Alignment
from mijax.trials.preparing.spatial import Interpolation
from mijax.trials.preparing.steps import Shared, State, Step
from mijax.trials.trials import WITHIN_SPAN, Trials, centred, resample, same_rate, sample_count, segment_slice

# Trials are prepared in blocks of about so many values, so that a large data set is not copied whole.
BLOCK_VALUES, BLOCK_MULTIPLE = 2**22, 64
Rows = slice | np.ndarray


@dataclass(frozen=True)
class Preparation:
    """Resamples, cuts and centres each trial, and then takes it through a chain of steps.

    Attributes:
        amplitude_limit: Trials beyond so many µV are prepared too, but are not `usable`, and no step learns from them.
            With 0 there is no limit.
        channels: The EEG channels that it must be given, in order. They may be more than the model reads.
        states: What each step has learnt of one person, by its name. Any other step is fitted to each session anew.
        span_remedy, eog_remedy: What to tell the user if the trials lack the segment, or the EOG.
    """

    segment: Range
    sfreq: float
    steps: tuple[Step, ...] = ()
    amplitude_limit: float = 0.0
    channels: tuple[str, ...] = ()
    states: Mapping[str, State] = field(default_factory=dict, compare=False)
    span_remedy: str = WITHIN_SPAN
    eog_remedy: str = "Leave out --eog regress, and any ica of --prepare."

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
        return any(step.reads_eog for step in self.steps)

    @property
    def quick(self) -> "Preparation":
        """It lacks the slow fits that are still to be made."""
        steps = (step for step in self.steps if not step.fits_once or step.name in self.states)
        return dataclasses.replace(self, steps=tuple(steps))

    def sharing(self, shared: Shared) -> "Preparation":
        return dataclasses.replace(self, steps=tuple(step.sharing(shared) for step in self.steps))

    def eeg_of(self, signals: np.ndarray) -> np.ndarray:
        """Leaves out any EOG that follows the channels."""
        return signals[..., : len(self.channels) or None, :]

    def replaced(self, faulty: np.ndarray) -> np.ndarray:
        """Takes a mask (trial, channel), and gives the part of it that a step interpolates."""
        return self._interpolation.replaceable(faulty) if self._interpolation else np.zeros_like(faulty)

    @functools.cached_property
    def _interpolation(self) -> Interpolation | None:
        return next((step for step in self.steps if isinstance(step, Interpolation)), None)

    def cut(
        self, signals: np.ndarray, sfreq: float, tmin: float, rows: Rows = slice(None), bad: np.ndarray | bool = False
    ) -> np.ndarray:
        """The centred segment of signals (trial, channel, sample) that start at `tmin`.

        A channel that is to be interpolated becomes zero. `bad` marks those of each row that are so, though not dead.
        """
        segments = self._centred(signals, sfreq, tmin, rows)
        if self._interpolation:  # The recorded samples are judged, since resampling would ripple a flat stretch.
            recorded = self.eeg_of(signals)[rows, :, segment_slice(self.segment, sfreq, tmin, signals.shape[2])]
            self.eeg_of(segments)[self.replaced(dead_channels(recorded, sfreq) | bad)] = 0
        return segments

    def _centred(self, signals: np.ndarray, sfreq: float, tmin: float, rows: Rows) -> np.ndarray:
        segment_slice(self.segment, sfreq, tmin, signals.shape[2], self.span_remedy)
        if not same_rate(sfreq, self.sfreq):
            signals, rows = resample(signals[rows], sfreq, self.sfreq), slice(None)
        start = round((self.segment[0] - tmin) * self.sfreq)
        segments = signals[rows, :, start : start + self.samples]
        if short := self.samples - segments.shape[2]:  # Rounding at two rates can leave a segment a sample short.
            segments = np.pad(segments, ((0, 0), (0, 0), (0, short)), "edge")
        return centred(segments)

    def inputs(self, trials: Trials, rows: Rows = slice(None)) -> np.ndarray:
        """The segments that the chain starts from. If a step reads the EOG, that follows the other channels."""
        segments = self.cut(trials.signals, trials.sfreq, trials.tmin, rows, trials.marked_as_bad(rows))
        if not self.reads_eog:
            return segments
        return np.concatenate([segments, self._centred(self._eog_of(trials, rows), trials.sfreq, trials.tmin, rows)], 1)

    def apply(self, segments: np.ndarray, whose: str | None = None) -> np.ndarray:
        """Prepares the segments of one session. If it is told `whose` they are, it refuses too few of them."""
        return self.run(segments, whose)[0]

    def fitted_to(self, segments: np.ndarray, whose: str | None = None) -> "Preparation":
        """This preparation with every step fitted to these segments, which then serve for all that it prepares."""
        return dataclasses.replace(self, states=dataclasses.replace(self, states={}).run(segments, whose)[1])

    def run(
        self, segments: np.ndarray, whose: str | None = None, earlier: Mapping[str, State] | None = None
    ) -> tuple[np.ndarray, dict[str, State]]:
        """Gives the prepared segments, and the states of the steps that learn. These go on from any `earlier` ones."""
        prepared, states = segments, dict[str, State]()
        for step, state, result in self._passes(segments, whose, earlier or {}):
            prepared, states = result, states | ({step.name: state} if step.fewest_trials else {})
        return prepared, states

    def _passes(
        self, segments: np.ndarray, whose: str | None, earlier: Mapping[str, State]
    ) -> Iterator[tuple[Step, State, np.ndarray]]:
        """Each step with its state and its result. A step that has no state yet is fitted on the way."""
        teaching = within_limit = self.within_limit(segments) if self.fewest_trials else np.zeros(0, bool)
        # An alignment finds dead channels by itself, unless another step has mixed them with the rest.
        if self.fewest_trials and any(step.optional for step in self.steps):
            teaching = self.sound(segments)
        for step in self.steps:
            state = self.states.get(step.name, State())
            if step.fewest_trials and step.name not in self.states:
                if whose:
                    _require_enough(step, within_limit.sum(), whose)
                state = step.fit(segments[teaching], earlier.get(step.name))
            segments = step.apply(state, segments)
            yield step, state, segments

    def warnings(self, segments: np.ndarray) -> list[str]:
        """What the steps leave out as they are fitted to a session, or how it differs from their calibration."""
        found: list[str] = []
        for step, state, prepared in self._passes(segments, None, {}) if self.learns else ():
            found += filter(None, [step.misfit(state, prepared)] if step.name in self.states else state.warnings)
        return found

    def session_warnings(self, trials: Trials) -> list[str]:
        """The `warnings` of each session, with its name."""
        found = [(whose, self.warnings(self.inputs(trials, rows))) for whose, rows in _sessions(trials) if self.learns]
        return [f"In {whose}: {text}" for whose, texts in found for text in texts]

    def one_class_warnings(self, trials: Trials) -> list[str]:
        """The labels serve this warning alone."""
        aligns = any(isinstance(step, Alignment) and step.name not in self.states for step in self.steps)
        sessions = _sessions(trials) if aligns else []
        single = [whose for whose, rows in sessions if len(own := set(trials.labels[rows])) == 1 and own != {""}]
        if not single:
            return []
        return [
            f"There is only one class in {single[0]}{f' and in {len(single) - 1} more' * (len(single) > 1)}. Aligning "
            "a session by itself then takes away what tells the classes apart. Give the runs of one sitting the same "
            "session, or calibrate on trials of every class."
        ]

    def parts(self, trials: Trials) -> list[tuple[str, np.ndarray]]:
        """Rows to prepare together, each with a name. A step that is fitted gets each session whole."""
        return _sessions(trials) if self.fewest_trials else _in_blocks(trials)

    def segments(self, trials: Trials) -> np.ndarray:
        """The prepared segments of all trials, in their order."""
        prepared = np.empty(0, np.float32)
        for whose, rows in self.parts(trials):
            segments = self.apply(self.inputs(trials, rows), whose)
            prepared = prepared if prepared.size else np.empty((len(trials), *segments.shape[1:]), np.float32)
            prepared[rows] = segments
        return prepared

    @functools.cached_property
    def _as_recorded(self) -> "Preparation":
        """The limit is in µV, so it is judged without the steps that may change the unit."""
        return dataclasses.replace(self, steps=tuple(x for x in self.steps if not (x.fewest_trials or x.optional)))

    def within_limit(self, segments: np.ndarray) -> np.ndarray:
        """A mask over `inputs`."""
        if not self.amplitude_limit:
            return np.ones(len(segments), bool)
        return np.abs(self._as_recorded.apply(segments)).max((1, 2)) <= self.amplitude_limit

    def sound(self, segments: np.ndarray) -> np.ndarray:
        """A mask of the `inputs` that are within the limit, and in which no channel stays dead."""
        dead = dead_channels(self.eeg_of(segments), self.sfreq)
        return self.within_limit(segments) & ~spoilt(dead & ~self.replaced(dead))

    def usable(self, trials: Trials) -> np.ndarray:
        """A mask of the trials within the amplitude limit. Raises if the data does not allow this preparation."""
        self._centred(trials.signals[:1], trials.sfreq, trials.tmin, slice(None))
        if self.reads_eog:
            self._eog_of(trials, slice(None))
        kept = np.ones(len(trials), bool)
        for _, rows in _in_blocks(trials) if self.amplitude_limit else ():
            kept[rows] = self.within_limit(self._as_recorded.inputs(trials, rows))
        for (whose, rows), step in itertools.product(_sessions(trials), self.steps):
            _require_enough(step, kept[rows].sum(), whose)
        return kept

    def dead(self, trials: Trials) -> np.ndarray:
        """A mask (trial, channel) of what is flat or railed within the segment, and is not interpolated."""
        span = segment_slice(self.segment, trials.sfreq, trials.tmin, trials.signals.shape[2], self.span_remedy)
        dead = dead_channels(trials.signals[..., span], trials.sfreq)
        return dead & ~self.replaced(dead | trials.marked_as_bad())

    def _eog_of(self, trials: Trials, rows: Rows) -> np.ndarray:
        if trials.eog is None:
            reader = next(step.title for step in self.steps if step.reads_eog)
            raise InputError(f"{reader} needs EOG channels, and {trials.source.name} has none. {self.eog_remedy}")
        if not np.isfinite(trials.eog[rows]).all():
            raise InputError(f"{trials.source.name}: the EOG channels have NaN or infinite samples. {self.eog_remedy}")
        return trials.eog


def _in_blocks(trials: Trials) -> list[tuple[str, np.ndarray]]:
    size = max(BLOCK_VALUES // trials.signals[0].size // BLOCK_MULTIPLE, 1) * BLOCK_MULTIPLE
    return [(trials.source.name, rows) for rows in np.split(np.arange(len(trials)), range(size, len(trials), size))]


def _sessions(trials: Trials) -> list[tuple[str, np.ndarray]]:
    return [(f"session {session} of {subject}", rows) for (subject, session), rows in trials.session_rows().items()]


def _require_enough(step: Step, count: int, whose: str) -> None:
    if count < step.fewest_trials:
        raise InputError(
            f"{step.title} needs at least {step.fewest_trials} trials of a session, labelled or not, and "
            f"{whose} has {counted(int(count), 'usable trial')}."
        )
