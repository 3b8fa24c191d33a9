"""A recording → the chosen channels of its trials."""

import bisect
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.ranges import format_range
from mijax.reading.channels.units import read_microvolts
from mijax.reading.events import GDF_CLASSES, cues
from mijax.reading.options import ReadOptions
from mijax.reading.recording import NO_LABEL, Event, Recording, Unusable
from mijax.trials.names import CHANNEL_GROUPS, find_channels, is_eog, stated_reference, without_common_reference
from mijax.trials.overlap import borne_out
from mijax.trials.paradigms import MOTOR_IMAGERY
from mijax.trials.trials import Source, Trials, compact

FEWER = "Choose fewer --channels or --subjects."
SHORTEST_TASK_SECONDS = 0.5  # A shorter duration is that of a marker or a flash.


@dataclass
class Part:
    """The trials of one recording. Their `numbers` count within it, unless the file stores them."""

    path: Path
    trials: Trials
    cue_count: int = 0  # It counts kept and dropped trials, and is 0 if the file stores the trials' numbers.
    run: str | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    other_events: Counter[str] = field(default_factory=Counter)
    reference: str | None = None

    @property
    def session(self) -> tuple[str, str]:
        """The subject and session of its first trial."""
        return str(self.trials.subjects[0]), str(self.trials.sessions[0])


def choose_channels(recording: Recording, options: ReadOptions) -> tuple[list[int], list[str], list[int]]:
    """The positions and names of the chosen channels, and the positions of the EOG channels."""
    names, where = list(recording.channels), str(recording.path)
    with_sensors = [position for position in range(len(names)) if position not in recording.auxiliary]
    signal = [position for position in with_sensors if position not in recording.sensors]
    listed = None if options.all_channels else options.channels
    given = options.channel_names
    grouped = any(name.casefold() in CHANNEL_GROUPS for name in listed or ())
    if not given and not recording.named and listed and len(listed) == len(signal) and not grouped:
        numbered = "C3" not in names and set(listed) <= set(names)  # The user picks by placeholder names.
        given = None if numbered else listed
    if given:
        if len(given) not in (len(signal), len(with_sensors)):
            raise InputError(f"--channel-names gives {len(given)} names, and {where} has {len(signal)} channels.")
        for position, name in zip(signal if len(given) == len(signal) else with_sensors, given, strict=True):
            names[position] = name
    elif not recording.named and "C3" in names:
        recording.assumptions.append(f"The channels are taken to be {', '.join(names)} (--channel-names).")
    eog = [position for position in signal if position in recording.eog or is_eog(names[position])]
    found = {} if options.all_channels else find_channels(names, listed or options.default_channels, where)
    chosen = list(found)
    if options.all_channels or options.keeps_other_channels:
        chosen = sorted({*chosen, *(position for position in signal if position not in eog)})
        names = without_common_reference(names)
        if sensors := [names[position] for position in with_sensors if position not in signal]:
            recording.assumptions.append(f"These channels are taken not to be EEG: {', '.join(sensors)} (--channels).")
    names = [found.get(position, name) for position, name in enumerate(names)]
    if bad := [names[position] for position in chosen if position in recording.bad]:
        recording.warnings.append(
            f"{where} marks {', '.join(bad)} as bad. It is used all the same, unless --channels leaves it out or "
            "--prepare interpolate replaces it."
        )
    return chosen, [names[position] for position in chosen], [position for position in eog if position not in chosen]


class Stretches:
    """Sorted once, so that many cues and many gaps take no longer than their sum."""

    def __init__(self, stretches: Sequence[tuple[int, int]]) -> None:
        ordered = sorted(stretches)
        self._begins = [begin for begin, _ in ordered]
        self._latest_ends = list(itertools.accumulate((end for _, end in ordered), max))

    def touch(self, start: int, stop: int) -> bool:
        begun = bisect.bisect_left(self._begins, stop)
        return begun > 0 and self._latest_ends[begun - 1] > start


def _window_problem(recording: Recording, gaps: Stretches, event: Event, start: int, stop: int) -> str | None:
    if event.problem:
        return event.problem
    if stop - event.sample > event.length:
        return "its task is shorter than the trial"
    if start < 0 or stop > recording.samples:
        return "it runs past an end of the recording"
    return "it spans a pause or a gap, or lost or repeated samples" if gaps.touch(start, stop) else None


def _warn_of_held_labels(recording: Recording, events: list[Event], reach: int) -> None:
    """Labels on every row tell where a class begins, but not where its trials do."""
    held = [event.held for event in events if event.held]
    if held and reach > 0 and max(held) >= 2 * reach:
        recording.warnings.append(
            f"{recording.path}: a label lasts up to {max(held) / recording.sfreq:.3g} s, and only its start is a cue. "
            "If that is several trials, add a column `trial` with their numbers."
        )
    elif held and np.median(held) < reach - 1:
        recording.warnings.append(
            f"{recording.path}: trials run past their labels, which last {np.median(held) / recording.sfreq:.3g} s."
            " Choose a shorter --span."
        )


def _warn_of_short_tasks(recording: Recording, events: list[Event], reach: int) -> None:
    """GDF's cues last only as long as their arrow is shown, and the task goes on after that."""
    durations = np.array([event.duration for event in events if event.duration > 1 and event.code not in GDF_CLASSES])
    short = durations[durations < reach - 0.05 * recording.sfreq]
    if len(short) and durations.max() >= SHORTEST_TASK_SECONDS * recording.sfreq:
        recording.warnings.append(
            f"{recording.path}: {len(short):,} of {len(events):,} trials run past the duration that the file states "
            f"for their cue, which is as short as {short.min() / recording.sfreq:.3g} s. If the task ended then, "
            "choose a shorter --span and --segments."
        )


def task_samples(event: Event, sfreq: float) -> float:
    """How long the file says that a cue's task lasts, or 0 if it states only a marker's or an arrow's duration."""
    stated = event.held or (0 if event.code in GDF_CLASSES else event.duration)
    return stated if stated >= SHORTEST_TASK_SECONDS * sfreq else 0


def _reference(recording: Recording, chosen: list[int]) -> str | None:
    named = {reference for position in chosen if (reference := stated_reference(recording.channels[position]))}
    return " and ".join(sorted(named)) or recording.reference


def cut(recording: Recording, options: ReadOptions, need_labels: bool) -> Part:
    found, repeats = cues(recording, options, need_labels)
    chosen, names, eog = choose_channels(recording, options)
    epoched, span = recording.tmin is not None, options.trial_span
    first, length = round(span[0] * recording.sfreq), round((span[1] - span[0]) * recording.sfreq)
    values = len(recording.events) * recording.samples if epoched else recording.samples + len(found) * length
    require_memory(16 * values * len(chosen + eog), f"Reading {recording.path}", FEWER)
    signals = read_microvolts(recording, chosen + eog, options)

    kept: list[tuple[int, str, bool, np.ndarray]] = []
    dropped = +Counter({"its marker repeats the one just before": repeats})
    gaps, artefacts = Stretches(recording.gaps), Stretches(recording.artefacts)
    for number, (event, label) in enumerate(found):
        flagged, problem = event.flagged, event.problem
        if epoched:
            number, trial = event.sample, signals[event.sample]
        else:
            start, stop = event.sample + first, event.sample + first + length
            trial, flagged = signals[:, start:stop], flagged or artefacts.touch(start, stop)
            problem = _window_problem(recording, gaps, event, start, stop)
            if not problem and not np.isfinite(trial[: len(chosen)]).all():
                problem = "it has missing (NaN) samples"
        if need_labels and label == NO_LABEL:
            problem = "labels are missing"
        if problem:
            dropped[problem] += 1
        else:
            kept.append((number, label, flagged, trial))
    if not kept:
        reason = dropped.most_common(1)[0][0]
        message = f"{recording.path}: no trial of {format_range(span)} s is usable, because {reason} (--span)."
        raise Unusable(message, len(found), reason)
    count = len(recording.events) if epoched else len(found)
    if count > len(found):
        dropped["its event is not one of the classes"] += count - len(found)

    numbers, labels, flags, stacked = (np.array(column) for column in zip(*kept, strict=True))
    if not epoched:
        _warn_of_held_labels(recording, [event for event, _ in found], first + length)
        if options.kind == MOTOR_IMAGERY:
            _warn_of_short_tasks(recording, [found[number][0] for number in numbers], first + length)
        recording.assumptions.append(f"Trials are cut {format_range(span)} s after each cue (--span).")
    if epoched:
        told = recording.onsets is not None and borne_out(recording.onsets, signals, recording.sfreq)
        onsets = np.asarray(recording.onsets)[numbers] if told else np.nan
    else:
        onsets = np.array([found[number][0].sample for number in numbers]) / recording.sfreq
    notes = (tuple(recording.assumptions), tuple(recording.warnings))
    trials = Trials(
        stacked[:, : len(chosen)].copy() if eog else stacked,
        labels,
        recording.subject,
        names,
        recording.sfreq,
        recording.session,
        first / recording.sfreq if recording.tmin is None else recording.tmin,
        numbers,
        flags,
        compact(stacked[:, len(chosen) :].copy()) if eog else None,
        Source(str(recording.path), recording.dataset, recording.original, *notes),
        onsets,
        0 if recording.is_one_block else -1,
        ",".join(name for position, name in zip(chosen, names, strict=True) if position in recording.bad),
    )
    if options.keeps_other_channels and not options.all_channels:
        trials = trials.choosing(options.channels or options.default_channels)
    # Where the format defines the classes, its other events are known not to be cues.
    others = [] if recording.classes is not None else recording.events
    used = {event.code for event, _ in found}
    unused = Counter(event.code for event in others if event.code not in used)
    return Part(recording.path, trials, count, recording.run, dropped, unused, _reference(recording, chosen))
