"""A decoder's probabilities and commands as streams of the Lab Streaming Layer."""

import socket
from collections.abc import Sequence

from mne_lsl.lsl import StreamInfo, StreamOutlet, local_clock

from mijax.decoding.stream import Fate
from mijax.live.decoder import Decision


class Outlets:
    """A window without a prediction publishes nothing, so neither stream has a regular rate."""

    def __init__(self, name: str, classes: Sequence[str]) -> None:
        self.names = f"{name}-probabilities", f"{name}-commands"
        # By its source, a program that listens finds a stream again after the decoder has been restarted.
        sources = [f"{own} on {socket.gethostname()}" for own in self.names]
        probabilities = StreamInfo(self.names[0], "Probabilities", len(classes), 0.0, "float32", sources[0])
        probabilities.set_channel_names(list(classes))
        self._probabilities = StreamOutlet(probabilities)
        self._commands = StreamOutlet(StreamInfo(self.names[1], "Markers", 1, 0.0, "string", sources[1]))

    def publish(self, decision: Decision, stamp: float | None) -> None:
        """`stamp` is the time of the window's last sample. A replay has none, and is stamped as it goes."""
        if decision.window.fate is Fate.DECODED:
            self._probabilities.push_sample(decision.window.probabilities, stamp := stamp or local_clock())
            if decision.command:
                self._commands.push_sample([decision.command], stamp)
