"""Samples → windows with their commands. `predict --sliding`, a replay and a live session all come here."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mijax.decoding import prediction
from mijax.decoding.checkpoint import Checkpoint, require_a_window, stream_of
from mijax.decoding.given import Given
from mijax.decoding.stream import Window
from mijax.errors import InputError, unknown
from mijax.live.commands import Commander
from mijax.live.recordings import Origin
from mijax.settings.commanding import Commanding
from mijax.text import say
from mijax.trials.names import electrode_key
from mijax.trials.trials import same_rate


class Decision(NamedTuple):
    window: Window
    command: str | None


def header(classes: Sequence[str]) -> list[str]:
    return [*prediction.header(classes), "time", "file", "command", "state"]


def live_decoder(
    checkpoint: Checkpoint, origin: Origin, like: Given, settings: Commanding, bad: Sequence[str]
) -> "Decoder":
    """It refuses a source that is too slow for the model's band, and takes further `bad` channels."""
    assert like.sfreq and like.channels
    band, axes = checkpoint._cell.band, checkpoint._fitted.axes
    highest = band[1] if band else axes["frequency"][-1] if "frequency" in axes else checkpoint.sfreq / 2
    if highest > like.sfreq / 2 and not same_rate(like.sfreq, checkpoint.sfreq):
        raise InputError(
            f"{origin.name} has {like.sfreq:g} Hz, and so nothing above {like.sfreq / 2:g} Hz, while the model reads "
            f"up to {highest:g} Hz. Raise the amplifier's rate, or train at this one with --sfreq."
        )
    for name in (name for name in bad if electrode_key(name) not in map(electrode_key, checkpoint.channels)):
        raise unknown("channel in --bad-channels", name, checkpoint.channels)
    if not same_rate(like.sfreq, checkpoint.sfreq):
        say(f"Note: Each window is resampled from {like.sfreq:g} to the checkpoint's {checkpoint.sfreq:g} Hz.")
    return Decoder(checkpoint, origin, dataclasses.replace(like, bad=[*like.bad, *bad]), settings)


class Decoder:
    """Of one recording or one live stream, whose samples are `like` those."""

    def __init__(self, checkpoint: Checkpoint, origin: Origin, like: Given, settings: Commanding) -> None:
        self.origin, self.classes = origin, checkpoint.classes
        self.stream = stream_of(checkpoint, like, settings.step, True)
        self._commander = Commander(self.classes, settings)
        if like.signals.size:
            require_a_window(self.stream, like.signals.shape[1])

    def decisions(self, samples: np.ndarray, is_late: Callable[[], bool] = lambda: False) -> Iterator[Decision]:
        for window in self.stream.windows(samples, is_late):
            yield Decision(window, self._commander.command(window.time, window.probabilities.tolist()))

    def row(self, decision: Decision) -> list:
        """It has the columns of `header`."""
        origin, window = self.origin, decision.window
        which = origin.subject, origin.session, window.number, origin.label(window.end - self.stream.length, window.end)
        verdict = prediction.verdict(self.classes, window.probabilities)
        return [*which, *verdict, round(window.time, 6), origin.name, decision.command, window.fate.value]
