"""`mijax live`."""

import importlib.util
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, ClassVar

import tyro

from mijax.cli.output import opened_checkpoint, telling_warnings
from mijax.errors import InputError
from mijax.reading.options import ReadOptions
from mijax.settings.commanding import Commanding
from mijax.text import counted, enumerated, say

if TYPE_CHECKING:
    from mijax.decoding.new_files import Needs
    from mijax.live.session import Publish
    from mijax.live.sources import Source

INSTALL = "Install mijax with its extra: pip install '.[live]'."


@dataclass(frozen=True)
class LiveCommand:
    """Decode an amplifier's LSL stream or a replayed file, and publish probabilities and commands. Ctrl-C ends it."""

    EXAMPLES: ClassVar = (
        "mijax live decoder --lsl LiveAmp --out session.csv",
        "mijax live decoder --replay recording.edf --speed 10",
    )

    checkpoint: tyro.conf.Positional[Path]
    """A checkpoint's folder, best one from `mijax adapt`, or a run directory with one final model."""
    lsl: str | None = None
    """The name of the LSL stream with the EEG."""
    replay: str | None = None
    """A continuous recording to play instead. It skips no window, however fast it is asked to go."""
    speed: float = 1.0
    """Of a replay, as a multiple of real time. With 0 it is as fast as possible."""
    out: Path | None = None
    """A CSV file that gets a row for each window."""
    name: str = "mijax"
    """The published streams are called NAME-probabilities and NAME-commands."""
    bad_channels: tuple[str, ...] = ()
    """Channels to replace, for a model that was trained with --prepare interpolate."""
    commanding: Commanding = field(default_factory=Commanding)
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        if bool(self.lsl) == bool(self.replay):
            raise InputError("Give either --lsl NAME or --replay FILE.")
        if math.isnan(self.speed) or self.speed < 0 or (self.lsl and self.speed != 1):
            raise InputError(f"--speed {self.speed:g}: it must be 0 or more, and goes only with --replay.")
        if not self.name.strip():
            raise InputError("--name is empty. Give a word, or leave it out.")
        if self.lsl and not importlib.util.find_spec("mne_lsl"):
            raise InputError(f"--lsl needs MNE-LSL. {INSTALL}")

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.decoding.new_files import needs_of
        from mijax.decoding.prediction import require_replaceable
        from mijax.live.decoder import live_decoder
        from mijax.live.display import displaying
        from mijax.live.session import decode, logging_to, stopped_by_signals

        if self.out:
            require_replaceable(self.out)
        folder, checkpoint = opened_checkpoint(self.checkpoint, sliding=True)
        checkpoint.stream(step=1)  # The model is compiled before any sample waits for it.
        counts, publish = Counter[str](), self._publisher(checkpoint.classes)
        with stopped_by_signals() as stop, telling_warnings(at_once=True):
            sources = self._sources(needs_of(folder), stop)
            decoders = [live_decoder(checkpoint, x.origin, x.like, self.commanding, self.bad_channels) for x in sources]
            with logging_to(self.out, checkpoint.classes, bool(self.lsl)) as log, displaying() as display:
                for source, decoder in zip(sources, decoders, strict=True):
                    counts += decode(source, decoder, publish, log, display, stop)
        commands = counts.pop("commands", 0)
        fates = enumerated((f"{count:,} {fate}" for fate, count in counts.items()), "and")
        print(f"{counted(counts.total(), 'window')}{f' ({fates})' * bool(fates)}, {counted(commands, 'command')}.")
        if self.out:
            print(f"Log: {self.out}")
        if self.replay and stop.is_set():
            raise KeyboardInterrupt

    def _publisher(self, classes: Sequence[str]) -> "Publish":
        if not importlib.util.find_spec("mne_lsl"):
            say(f"Note: Nothing is published, since that needs MNE-LSL. {INSTALL}")
            return lambda decision, stamp: None
        from mijax.live.lsl_output import Outlets

        outlets = Outlets(self.name, classes)
        say(f"Publishing the LSL streams {enumerated(outlets.names, 'and')}.")
        return outlets.publish

    def _sources(self, needs: "Needs", stop: Event) -> Sequence["Source"]:
        if self.replay:
            from mijax.live.recordings import each_recording
            from mijax.live.sources import Replay

            replays, notes = each_recording(
                lambda origin, like: Replay(origin, like, self.speed), needs, self.replay, self.reading, None
            )
            for note in notes:
                say(note)
            return replays
        from mijax.live.lsl_input import LslSource

        source = LslSource(str(self.lsl), needs, self.reading, say, stop)
        say(f"Decoding {self.lsl} at {source.like.sfreq:g} Hz. Ctrl-C ends it.")
        return [source]
