"""What a column or channel is for, going by its name."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

from mijax.errors import InputError

# Of several, the first that holds any cue is used.
MARKERS = (
    *("trig", "trigger", "status", "markerchannel", "marker", "markers", "stim", "event", "label", "class"),
    *("markervalueint", "eventid", "triggers", "trg", "events", "eventcode", "labels", "classes", "stimulus"),
    *("stimuluscode", "stimulation", "cue", "condition", "trialtype", "annotation", "annotations"),
)
_NUMBERED_MARKER = re.compile(r"(marker|trigger|trig|stim?|event)\d+")
_ROLES = {
    "time": r"(time(stamps?)?|t|seconds|unixtime|lsltime(stamp)?)(s|sec|ms)?|time\d+hz",
    "counter": r"index|sample(index|number|count|counter)?|counter|cnt|packetcounter",
    "valid": r"valid|validity|validation(indicator)?",
    "invalid": r"interpolated",
    "trial": r"(trial|epoch)(number|num|nr|no|id|index)|trials?",
    "sensor": r"(acc|accel|accelerometer|gyr|gyro|gyroscope|mag)(channel)?([xyz]|\d)|bat|battery(level|percent)?|dt"
    r"|(left|right)?aux\d*|epoch|event(date|duration)|marker(index|type|hardware)|rawcq|timestampformatted"
    r"|originaltimestamp|(cq|eq|pm|pow|mot|hsi)[a-z]\w*",
}
UNICORN_CHANNELS = ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")


@functools.lru_cache(maxsize=4096)
def squeezed(name: str) -> str:
    """Without case, spaces and punctuation, or Emotiv's `EEG.` before a name."""
    return re.sub(r"[\W_]+", "", re.sub(r"^eeg\.", "", name.strip().casefold()))


@functools.lru_cache(maxsize=4096)  # every file of a data set has the same names
def role_of(name: str) -> str | None:
    """`marker`, one of `_ROLES`, or None for what may be EEG."""
    key = squeezed(name)
    if key in MARKERS or _NUMBERED_MARKER.fullmatch(key):
        return "marker"
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None)


def with_role(names: Sequence[str], role: str) -> list[int]:
    found = [position for position, name in enumerate(names) if role_of(name) == role]
    rank = {key: number for number, key in enumerate(MARKERS)}
    return sorted(found, key=lambda position: rank.get(squeezed(names[position]), len(rank)))


def marker_candidates(names: Sequence[str], stated: str | None, path: Path) -> list[int]:
    """The column that the user named, by name or by its number from 1; else those with a usual name."""
    if stated is None:
        return with_role(names, "marker")
    found = [position for position, name in enumerate(names) if squeezed(name) == squeezed(stated)]
    if not found and stated.isdecimal() and 1 <= int(stated) <= len(names):
        return [int(stated) - 1]
    if len(found) != 1:
        problem = "several columns" if found else "no column or channel"
        raise InputError(f"--marker-column: {path} has {problem} called {stated!r}. It has {', '.join(names)}.")
    return found


def unicorn_positions(names: Sequence[str], path: Path) -> list[int] | None:
    """Where the eight EEG channels are, if this is a Unicorn's. Many amplifiers call theirs `EEG 1` and so on."""
    keys = list(map(squeezed, names))
    numbered = [f"eeg{number}" for number in range(1, 9)]
    if not set(numbered) <= set(keys) or "eeg9" in keys:
        return None
    companions = (
        {"cnt", "valid"},
        {"cnt", "bat"},
        {"gyrx", "bat"},
        {"validationindicator"},
        {"gyroscopex", "batterylevel"},
    )
    evident = path.name.casefold().startswith("unicorn") or any(group <= set(keys) for group in companions)
    return [keys.index(name) for name in numbered] if evident else None
