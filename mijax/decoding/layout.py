"""Finds in an array the channels that a checkpoint's preparation reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.decoding.given import is_from_mne
from mijax.errors import InputError
from mijax.trials.names import channel_positions, electrode_key, is_eog
from mijax.trials.preparing.preparation import Preparation


class ChannelLayout:
    """For arrays whose channels have these `names`, or else the preparation's own. `bad` and `eog` name some of them.

    Attributes:
        bad: A mask over the preparation's channels.
        unreplaced: The names of those bad ones that it does not interpolate.
    """

    def __init__(
        self, preparation: Preparation, names: Sequence[str] | None, bad: Sequence[str] = (), eog: Sequence[str] = ()
    ) -> None:
        needed = preparation.channels
        self._names = needed if names is None else list(names)
        self._places = channel_positions(self._names, needed, "The recording") if names else list(range(len(needed)))
        marked = {electrode_key(name) for name in bad}
        self.bad = np.array([electrode_key(self._names[place]) in marked for place in self._places])
        self.unreplaced = np.array(needed)[self.bad & ~preparation.replaced(self.bad[None])[0]].tolist()
        if preparation.reads_eog:
            eyes = [n for n, name in enumerate(self._names) if (is_eog(name) or name in eog) and n not in self._places]
            if not eyes:
                raise InputError(
                    "This model reads the EOG, so it needs `Trials` with their `eog`, or channels named like EOG."
                )
            self._places += eyes

    def ordered(self, signals: Any, ranks: tuple[int, ...], may_be_empty: bool = False) -> np.ndarray:
        """The preparation's channels, followed by any EOG that it reads."""
        if is_from_mne(signals):
            raise InputError("A stream takes arrays in µV. Give raw.get_data(units='uV'), or use predict_sliding.")
        array = np.asarray(signals)
        empty = not array.size and not may_be_empty
        if array.ndim not in ranks or array.shape[-2] != len(self._names) or empty or array.dtype.kind not in "fiu":
            raise InputError(
                f"The signals are shaped {array.shape}, and must be numbers shaped {'(trial, ' if 3 in ranks else '('}"
                f"channel, sample) with the channels {', '.join(self._names)}. Name any others with `channels`."
            )
        return array if self._places == list(range(len(self._names))) else array[..., self._places, :]
