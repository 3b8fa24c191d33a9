"""A preparation of trials as they come, which never looks ahead."""

import dataclasses

import numpy as np

from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.steps import State, warnings_of


class RunningPreparation:
    """Each step without a state is fitted to the trial at hand and those before it.

    A step whose fit is slow is left out until enough trials have come. It is then fitted to those, once.
    """

    def __init__(self, preparation: Preparation) -> None:
        self._whole, self._preparation = preparation, preparation.quick
        self._states: dict[str, State] = {}
        self._gathered: list[np.ndarray] = []

    @property
    def gathering(self) -> bool:
        """Whether a step is still left out."""
        return len(self._preparation.steps) < len(self._whole.steps)

    @property
    def fewest_trials(self) -> int:
        """The number that the steps need which go on learning."""
        return self._preparation.fewest_trials

    @property
    def learnt(self) -> int:
        """The fewest trials that any of those has learnt from so far."""
        return min((x.trials for name, x in self._states.items() if name not in self._preparation.states), default=0)

    @property
    def warnings(self) -> list[str]:
        """What the steps leave out of the latest trials."""
        return warnings_of(self._states)

    def apply(self, segments: np.ndarray, overlapping: bool = False) -> np.ndarray:
        """Takes the next segments, in their order. One that is `overlapping` the last gathered one is not gathered."""
        prepared = []
        for segment in segments:
            if self.gathering and not overlapping:
                self._gathered.append(segment)
            if self.gathering and len(self._gathered) == self._whole.fewest_trials:
                prepared.append(self._fit_to_the_gathered()[-1:])
            else:
                one, self._states = self._preparation.run(segment[None], earlier=self._states)
                prepared.append(one)
        return np.concatenate(prepared)

    def _fit_to_the_gathered(self) -> np.ndarray:
        """The later steps begin anew, since they have so far learnt from signal that lacked this one."""
        prepared, self._states = self._whole.run(np.stack(self._gathered))
        once = {step.name: self._states[step.name] for step in self._whole.steps if step.fits_once}
        self._preparation, self._gathered = dataclasses.replace(self._whole, states={**self._whole.states, **once}), []
        return prepared
