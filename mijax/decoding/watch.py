"""Tells which windows of a stream cannot be decoded, and warns once when such a fault begins."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mijax.trials.checks import amplitude_range, implausible_amplitude
from mijax.trials.dead import dead_channels
from mijax.trials.preparing.preparation import Preparation

NO_PREDICTION = "Windows get no prediction until that ends."
ALL = ""  # This stands in place of a channel's name for a fault that all channels share.


class Watch:
    """`record` is the checkpoint's, which knows the amplitude and the flat channels of the training trials."""

    def __init__(
        self, preparation: Preparation, bad: np.ndarray, record: Mapping[str, Any], warn: Callable[[str], None]
    ) -> None:
        """`bad` is a mask of the channels that are marked so. A channel that is interpolated is no fault."""
        self._replaced, self._bad, channels = preparation.replaced, bad, preparation.channels
        self._channels, self._trained_on, self.warn = np.array(channels), record.get("amplitude"), warn
        self._faults: set[str] = set()
        self._deviations, self._replacing = np.zeros(len(channels)), np.zeros(len(channels), bool)
        self._dead = self._replacing
        # A checkpoint of version 0.1.0 does not name its flat channels, so any that never lived may be a reference.
        self._guessing = "flat" not in record
        self._flat_by_design = np.isin(channels, record.get("flat", channels))

    def passes(self, window: np.ndarray, sfreq: float) -> bool:
        """Takes the next window, shaped (channel, sample) and as it was recorded."""
        faults = self._faults_of(window, sfreq)
        for name in [] if ALL in self._faults else sorted(faults.keys() - self._faults):
            self.warn(f"{faults[name]} {NO_PREDICTION}")
        self._faults = set(faults) | (self._faults - {ALL} if ALL in faults else set())
        return not faults

    def channel_states(self) -> dict[str, tuple[str, float]]:
        """A word for each channel in the latest window, and its deviation in µV."""
        faulty = np.isin(self._channels, list(self._faults)) | (ALL in self._faults)
        states = np.select(
            [self._replacing, faulty & self._dead, faulty], ["interpolated", "flat", "out of range"], "good"
        )
        return dict(
            zip(self._channels.tolist(), zip(states.tolist(), self._deviations.tolist(), strict=True), strict=True)
        )

    def _faults_of(self, window: np.ndarray, sfreq: float) -> dict[str, str]:
        dead, deviations = dead_channels(window[None], sfreq)[0], window.std(1)
        self._dead, self._deviations, self._replacing = dead, deviations, self._replaced((dead | self._bad)[None])[0]
        if dead.all():
            return {ALL: "Every channel is flat or railed."}
        if self._guessing:
            self._flat_by_design &= dead & (window == 0).all(1)
        if text := implausible_amplitude(float(np.median(deviations[~dead])), self._trained_on):
            return {ALL: text}
        kept = ~self._replacing
        wild, dead = kept & (deviations > amplitude_range(self._trained_on)[1]), kept & dead & ~self._flat_by_design
        faults = {name: f"Channel {name} has an amplitude far beyond that of EEG." for name in self._channels[wild]}
        return faults | {name: f"Channel {name} is flat or railed." for name in self._channels[dead]}
