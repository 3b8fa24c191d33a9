"""Which events are cues, and of which class."""

import re
from collections import Counter

import numpy as np

from mijax.errors import InputError
from mijax.reading.channels.markers import looks_like_marker
from mijax.reading.options import ReadOptions
from mijax.reading.recording import NO_LABEL, SAME_CUE_SECONDS, UNLABELLED_CUE, Event, Recording, Unusable, code_text
from mijax.reading.usual_events import usual_classes
from mijax.text import natural_key
from mijax.trials.names import is_electrode, known_class
from mijax.trials.paradigms import MOTOR_IMAGERY

GDF_CLASSES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
GDF_WITHHELD = "783"
MOST_LOOKED_AT = 16  # No more channels than this are searched for markers.


def _spelling(code: str) -> str:
    return re.sub(r"\s+", "", code_text(code)).casefold()


def spellings(code: str) -> set[str]:
    """How a user may write a code. BrainVision's `Stimulus/S  1` is also `S1` and `1`; BIDS' `left/2` either part."""
    found = {_spelling(part) for part in (code, *code.split("/"))}
    stimulus = re.fullmatch(r"(?:Stimulus/)?S\s+(\d+)|Stimulus/S(\d+)", code)
    return found | ({str(int(stimulus[1] or stimulus[2]))} if stimulus else set())


def _evident_classes(recording: Recording) -> dict[str, str]:
    if recording.classes is not None:
        return recording.classes
    classes = {}
    for code in {event.code for event in recording.events}:
        names = {GDF_CLASSES.get(spelling) for spelling in spellings(code)} | set(map(known_class, code.split("/")))
        if len(named := [name for name in names if name]) == 1:
            classes[code] = named[0]
        elif code == UNLABELLED_CUE:
            classes[code] = NO_LABEL
    return classes


def _stated_classes(recording: Recording, stated: tuple[str, ...]) -> dict[str, str]:
    evident, gdf_codes = _evident_classes(recording), {name: code for code, name in GDF_CLASSES.items()}
    wanted = [(known_class(name) or name, _spelling(code)) for name, _, code in (e.rpartition("=") for e in stated)]
    classes = {code: name for code, name in evident.items() if name == NO_LABEL}
    for code in {event.code for event in recording.events}:
        own = evident.get(code, NO_LABEL)
        names = {name for name, spelling in wanted if spelling == _spelling(code)}
        names = names or {name for name, spelling in wanted if spelling in spellings(code)}
        names = names or {name for name, spelling in wanted if spelling in (own, gdf_codes.get(own))}
        if len(names) > 1:
            raise InputError(f"--events gives the event {code!r} to both {' and '.join(sorted(names))}.")
        if names:
            classes[code] = NO_LABEL if names == {UNLABELLED_CUE} else names.pop()
    return classes


def describe_events(counts: Counter[str]) -> str:
    listed = [f"{code!r} × {counts[code]}" for code in sorted(counts, key=natural_key)]
    return ", ".join(listed[:20]) + (f" and {len(listed) - 20} more" if len(listed) > 20 else "")


def _likely_markers(recording: Recording) -> str:
    names = list(recording.text_columns)
    others = [p for p, name in enumerate(recording.channels) if not is_electrode(name) and p not in recording.sensors]
    others = others[-MOST_LOOKED_AT:]
    if others and recording.tmin is None:
        signals = recording.read(others)
        # Through MNE a channel without a unit comes scaled, so only how it changes can tell.
        ranks = (np.unique(signal, return_inverse=True)[1] for signal in signals)
        names += [recording.channels[p] for p, values in zip(others, ranks, strict=True) if looks_like_marker(values)]
    return f" If they are in {' or '.join(map(repr, names))}, name it with --marker-column." if names else ""


def _without_cues(recording: Recording) -> Unusable:
    path = recording.path
    per_class = (
        " If all of it is of the class in its name, cut it with --trial-every SECONDS. Name unusual classes with "
        "--classes."
    )
    return Unusable(
        f"{path} has no cues: no annotations, no trigger, and no events table ({path.stem}_events.csv or "
        f"--events-table, with the columns onset and label).{per_class}{_likely_markers(recording)}"
    )


def _distinct(recording: Recording, found: list[tuple[Event, str]]) -> tuple[list[tuple[Event, str]], int]:
    """One cue that two channels recorded counts once. A marker that repeats within one is a drop."""
    distinct, repeats, latest = [], 0, dict[str, dict[str, int]]()
    for event, name in found:
        seen = latest.setdefault(name, {})
        close = {origin for origin, at in seen.items() if event.sample - at <= SAME_CUE_SECONDS * recording.sfreq}
        if event.problem or not close:
            distinct.append((event, name))
        else:
            repeats += event.origin in close
        if not event.problem:
            seen[event.origin] = event.sample
    if len(origins := {event.origin or "the annotations" for event, _ in distinct}) > 1:
        recording.warnings.append(
            f"{recording.path} has different cues in {' and '.join(sorted(origins))}. All are used (--marker-column)."
        )
    return distinct, repeats


def cues(recording: Recording, options: ReadOptions, need_labels: bool) -> tuple[list[tuple[Event, str]], int]:
    """The cues in order, each with its class, which is empty if withheld or unknown; and how many were repeats."""
    remedy = f" They are published at {recording.labels_home}; put them in the data's folder."
    unlabelled = f"{recording.path} comes without its labels.{remedy if recording.labels_home else ''}"
    if not recording.events and recording.labels_home:
        raise Unusable(unlabelled)
    if not recording.events:
        raise _without_cues(recording)
    if options.events:
        classes = _stated_classes(recording, options.events)
    elif options.kind == MOTOR_IMAGERY:
        classes = _evident_classes(recording)
    else:
        classes = usual_classes(recording, options.kind) if recording.classes is None else recording.classes
    if not classes and not need_labels and recording.tmin is not None and not options.events:
        classes = {event.code: NO_LABEL for event in recording.events}
    found = sorted(((e, classes[e.code]) for e in recording.events if e.code in classes), key=lambda cue: cue[0].sample)
    if not found or (need_labels and recording.classes is None and not any(classes.values())):
        problem = (
            "none of its events is among --events" if options.events else "cannot tell which events are the classes"
        )
        raise Unusable(
            f"{recording.path}: {problem}. It has {describe_events(Counter(e.code for e in recording.events))}. "
            f"Name them with --events {options.kind.example_events}.{_likely_markers(recording)}"
        )
    if need_labels and all(name == NO_LABEL for _, name in found):
        raise Unusable(unlabelled, len(found), "labels are missing")
    if recording.classes is None and not options.events:
        pairs = sorted(f"{name}={code}" for code, name in classes.items() if name not in (code, NO_LABEL))
        if pairs:
            recording.assumptions.append(f"The classes are taken to be {' '.join(pairs)} (--events).")
    return (found, 0) if recording.tmin is not None else _distinct(recording, found)
