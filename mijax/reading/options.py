"""What a user may say about files that cannot tell it themselves."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mijax.errors import InputError
from mijax.fields import (
    checked,
    flag,
    number,
    one_of,
    path_text,
    range_text,
    require_fields,
    setting,
    stated_fields,
    text,
)
from mijax.ranges import Range, format_range, parse_range
from mijax.trials.names import DEFAULT_CHANNELS, channel_name
from mijax.trials.paradigms import MOTOR_IMAGERY, PARADIGMS, Paradigm

PATH_OPTIONS = ("manifest", "events_table")
# These say what a lab's files cannot, and so hold for its next files too.
_OF_THE_SIGNALS = ("sfreq", "recorded_sfreq", "tmin", "units", "channel_names", "channels")
TOLD_OPTIONS = (*_OF_THE_SIGNALS, "events", "marker_column", "stream", "task")
MICROVOLTS = {"uv": 1.0, "µv": 1.0, "μv": 1.0, "nv": 1e-3, "mv": 1e3, "v": 1e6}
_rate = number(lambda x: 1 <= x <= 1e6, "a rate in Hz, from 1 to 1,000,000")


def _event(value: Any, name: str) -> str:
    label, _, codes = text(value, name).rpartition("=")
    if not label.strip() or not codes.strip():
        raise InputError(f"{name}: cannot read {value!r}. Write CLASS=CODE, such as left=769 right=770.")
    return f"{label.strip()}={codes.strip()}"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read the data. Needed only where the files cannot tell."""

    sfreq: float | None = setting(_rate)
    """Sampling rate in Hz of files that state none. Files that state another are resampled to it."""
    recorded_sfreq: float | None = setting(_rate)
    """The true rate in Hz of files whose header or time column is wrong. It resamples nothing."""
    channels: tuple[str, ...] | None = setting(text)
    """Names, motor, frontal, occipital, or `all`. Default: C3 Cz C4. As many names as a file has unnamed channels
    name those."""
    channel_names: tuple[str, ...] | None = setting(text)
    """Names for all of a file's channels, in its order."""
    events: tuple[str, ...] | None = setting(_event)
    """Which events are the classes, such as left=769 right=770. A class may repeat; '?=783' is a cue without one."""
    classes: tuple[str, ...] | None = setting(text)
    """Classes to keep, or `all`. Default: those of --events, else left and right where the data has both."""
    events_table: str | None = setting(path_text)
    """A table of cues for a single recording. One named RECORDING_events.csv is found without this."""
    marker_column: str | None = setting(text)
    """The column (a name, or a number from 1), channel, state or stream that holds the cues."""
    task: tuple[str, ...] | None = setting(text)
    """The BIDS task to read. Several are pooled."""
    stream: tuple[str, ...] | None = setting(text)
    """The XDF stream with the EEG, and optionally that with the markers, by name or number."""
    tmin: float | None = setting(number(lambda x: True, "a time in seconds"))
    """Seconds from the cue to the first sample of already cut trials."""
    span: str | None = setting(range_text)
    """Seconds after the cue to cut from continuous recordings. Default: 0-4, widened to hold the segments."""
    trial_every: float | None = setting(number(lambda x: 0.01 <= x <= 1e6, "a time in seconds, of at least 0.01"))
    """For long recordings of one class each, named after it: the seconds from one trial's start to the next."""
    units: str | None = setting(one_of(MICROVOLTS))
    """uV, mV, V or nV: the unit of files that state none, or an implausible one. Default: uV."""
    pattern: str | None = setting(text)
    """Where paths hold subject and session, such as '{subject}_day{session}*'."""
    manifest: str | None = setting(path_text)
    """A table with the columns file, subject and optionally session and events."""
    runs: tuple[str, ...] | None = setting(text)
    """PhysioNet runs. Default: 4 8 12, the imagined left and right fist."""
    drop_flagged: bool = setting(flag, False)
    """Leave out trials that the recording marks as artefacts, and those with a flat or railed channel."""
    paradigm: str | None = setting(one_of(PARADIGMS))
    """motor-imagery (the default), ssvep or p300. The last two read all channels, and know their usual events."""

    def __post_init__(self) -> None:
        if isinstance(self.events, Mapping):
            listed = {name: x if isinstance(x, list | tuple) else [x] for name, x in self.events.items()}
            object.__setattr__(self, "events", [f"{name}={code}" for name, codes in listed.items() for code in codes])
        checked(self)

    @classmethod
    def from_keywords(cls, options: Mapping[str, Any]) -> "ReadOptions":
        require_fields(cls, options)
        return cls(**options)

    def stated(self) -> dict[str, Any]:
        return stated_fields(self)

    def told(self) -> dict[str, Any]:
        return {name: value for name, value in self.stated().items() if name in TOLD_OPTIONS}

    def covering(self, segments: Iterable[Range]) -> "ReadOptions":
        """With a span that holds these segments, and for motor imagery the default span too."""
        segments = list(segments)
        usual = [self.kind.span] if self.kind == MOTOR_IMAGERY or not segments else []
        starts, ends = zip(*usual, *segments, strict=True)
        return self if self.span else dataclasses.replace(self, span=format_range((min(starts), max(ends))))

    def holding(self, channel_sets: Iterable[str]) -> "ReadOptions":
        """With the channels of all these sets, unless channels are stated."""
        names = {channel_name(x).casefold(): x for members in channel_sets for x in members.split(",")}
        if self.channels or not names:
            return self
        return dataclasses.replace(self, channels=("all",) if "all" in names else tuple(names.values()))

    @property
    def kind(self) -> Paradigm:
        return PARADIGMS[self.paradigm or MOTOR_IMAGERY.name]

    @property
    def trial_span(self) -> Range:
        return parse_range(self.span, "--span") if self.span else self.kind.span

    @property
    def default_channels(self) -> tuple[str, ...]:
        return DEFAULT_CHANNELS

    @property
    def keeps_other_channels(self) -> bool:
        return False

    def with_other_channels(self) -> "ReadOptions":
        """With these, the EEG channels that were not asked for are read too."""
        return dataclasses.replace(NeededChannels(**self.stated()), others=True)

    @property
    def all_channels(self) -> bool:
        if self.channels is None:
            return self.kind != MOTOR_IMAGERY and self.default_channels is DEFAULT_CHANNELS
        return [name.casefold() for name in self.channels] == ["all"]


@dataclass(frozen=True, kw_only=True)
class NeededChannels(ReadOptions):
    """Reading for a trained model, or for a spatial step.

    Attributes:
        needed: These channels are the default. Unlike --channels, they rename nothing.
        others: Whether all other EEG channels are read too.
    """

    needed: tuple[str, ...] = DEFAULT_CHANNELS
    others: bool = False

    @property
    def keeps_other_channels(self) -> bool:
        return self.others

    @property
    def default_channels(self) -> tuple[str, ...]:
        return self.needed
