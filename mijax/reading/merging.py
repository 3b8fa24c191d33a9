"""The trials of many recordings → one `Trials`, with an account of all that was changed or left out."""

import dataclasses
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mijax.errors import InputError, unknown
from mijax.machine import require_memory
from mijax.reading.copies import find_copies, find_processed_copies
from mijax.reading.cutting import Part
from mijax.reading.events import describe_events
from mijax.reading.options import ReadOptions
from mijax.reading.recording import UNLABELLED_CUE
from mijax.text import counted, natural_key
from mijax.trials.checks import content_warnings, dead_warning, require_finite
from mijax.trials.dead import dead_channels, spoilt
from mijax.trials.matching import at_rate
from mijax.trials.names import class_order, electrode_key, known_class
from mijax.trials.paradigms import MOTOR_IMAGERY
from mijax.trials.trials import COLUMNS, Source, Trials

BETWEEN_RECORDINGS = 3600.0  # So many seconds are put between a session's files, so their trials never overlap.


@dataclass
class Account:
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)


def merge(parts: list[Part], name: str, options: ReadOptions, account: Account, need_labels: bool = True) -> Trials:
    """Takes the parts out of the list as it goes, so that the data is never in memory twice."""
    for part in parts:
        require_finite(part.trials)
    chosen = parts[0].trials.source.chosen
    _match_rates(parts, options, account)
    _match_channels(parts, account)
    reference = _compare_references(parts, account)
    match_spans(parts, account)
    _drop_copies(parts, account, need_labels)
    _number_within_sessions(parts)
    for part in parts:
        account.assumptions += part.trials.source.assumptions
        account.warnings += part.trials.source.warnings
        account.dropped += part.dropped
    if others := sum((part.other_events for part in parts), Counter()):
        account.assumptions.append(f"These events are taken not to be cues: {describe_events(others)} (--events).")
    _flag_dead(parts, account)
    _drop_unwanted(parts, options, account, need_labels)
    sources = [part.trials.source for part in parts]
    trials = concatenated(parts, account)
    trials = dataclasses.replace(trials, source=Source(name))
    datasets = {source.dataset for source in sources}
    source = Source(
        name,
        datasets.pop() if len(datasets) == 1 else None,
        all(source.original for source in sources),
        tuple(dict.fromkeys(account.assumptions)),
        tuple(dict.fromkeys(account.warnings + content_warnings(trials, need_labels))),
        dict(+account.dropped),
        options.paradigm or sources[0].paradigm,
        options.told(),
        reference,
        tuple(name for name in chosen if name in trials.channels),
        {} if sources[1:] else sources[0].sets,
    )
    return dataclasses.replace(trials, source=source)


def _match_rates(parts: list[Part], options: ReadOptions, account: Account) -> None:
    rates = Counter(part.trials.sfreq for part in parts)
    target = options.sfreq or max(rates, key=lambda rate: (rates[rate], rate))
    if set(rates) != {target}:
        sizes = [8 * part.trials.signals.size * target / part.trials.sfreq for part in parts]
        require_memory(sum(sizes) + 3 * max(sizes), f"Resampling to {target:g} Hz", "Give a lower --sfreq.")
    changed: dict[float, dict[str, None]] = {}
    for part in parts:
        trials = part.trials
        if trials.sfreq != target:
            part.trials = at_rate(trials, target)
            changed.setdefault(trials.sfreq, {}).update(dict.fromkeys(trials.subjects.tolist()))
    for rate, subjects in changed.items():
        account.assumptions.append(f"Resampled from {rate:g} to {target:g} Hz: {', '.join(subjects)}.")


def _flag_dead(parts: list[Part], account: Account) -> None:
    dead = [dead_channels(part.trials.signals, part.trials.sfreq) for part in parts]
    masks, subjects = np.split(spoilt(np.concatenate(dead)), np.cumsum(list(map(len, dead)))[:-1]), []
    for part, mask in zip(parts, masks, strict=True):
        if mask.any():
            subjects += part.trials.subjects[mask].tolist()
            part.trials = dataclasses.replace(part.trials, flagged=part.trials.flagged | mask)
    if subjects:
        account.warnings.append(dead_warning(subjects))


def _match_channels(parts: list[Part], account: Account) -> None:
    present = [set(map(electrode_key, part.trials.channels)) for part in parts]
    shared = [name for name in parts[0].trials.channels if all(electrode_key(name) in names for names in present)]
    if not shared:
        raise InputError(f"{parts[0].path} and the files beside it have no channel in common. Use --channel-names.")
    kept = set(map(electrode_key, shared))
    lost = {name for part in parts for name in part.trials.channels if electrode_key(name) not in kept}
    if lost:
        account.warnings.append(f"Left out, since not every file has them: {', '.join(sorted(lost, key=natural_key))}.")
    for part in parts:
        if list(part.trials.channels) != shared:
            part.trials = part.trials.pick(shared)


def _compare_references(parts: list[Part], account: Account) -> str | None:
    """Gives the references that the files state."""
    examples = {part.reference.casefold(): part for part in reversed(parts) if part.reference}
    if len(examples) > 1:
        listed = "; ".join(f"{part.reference} in {part.path}" for part in reversed(examples.values()))
        account.warnings.append(
            f"The files state different references ({listed}), so channels of one name hold different signals. They "
            "are pooled all the same. Re-reference them alike first."
        )
    return " and ".join(sorted(str(part.reference) for part in examples.values())) or None


def match_spans(parts: list[Part], account: Account) -> None:
    sfreq, tmin = parts[0].trials.sfreq, max(part.trials.tmin for part in parts)
    starts = [round((tmin - part.trials.tmin) * sfreq) for part in parts]
    lengths = [part.trials.signals.shape[2] - start for part, start in zip(parts, starts, strict=True)]
    length, shortest = min(lengths), parts[int(np.argmin(lengths))]
    if length < 1:
        raise InputError(f"The trials of {shortest.path} share no time with those of the other files. Check --tmin.")
    if max(lengths) > length + 1 or max(starts) > 1:
        span = f"{tmin:g} to {tmin + length / sfreq:g} s"
        account.warnings.append(f"Trials differ in length and were cropped to {span}; see {shortest.path.name}.")
    for part, start in zip(parts, starts, strict=True):
        trials, window = part.trials, np.s_[..., start : start + length]
        if trials.signals.shape[2] != length or trials.tmin != tmin:
            eog = None if trials.eog is None else trials.eog[window]
            part.trials = dataclasses.replace(trials, signals=trials.signals[window], eog=eog, tmin=tmin)


def _drop_copies(parts: list[Part], account: Account, need_labels: bool) -> None:
    def drop(originals: dict[int, Path], relation: str) -> None:
        for number, original in originals.items():
            account.warnings.append(f"{parts[number].path} {relation} {original}, which was used instead.")
            account.dropped["the recording is present twice"] += len(parts[number].trials)
        parts[:] = [part for number, part in enumerate(parts) if number not in originals]

    drop(find_copies(parts), "is the same recording as")
    if need_labels:  # Someone who only predicts may well want to compare a recording with its cleaned copy.
        drop(find_processed_copies(parts, account.warnings), "seems to be a filtered or cleaned copy of")


def _number_within_sessions(parts: list[Part]) -> None:
    parts.sort(key=lambda part: tuple(map(natural_key, part.session)))
    earlier, ended = Counter[tuple](), dict[tuple, float]()
    for part in parts:
        session = part.session
        if earlier[session]:
            numbers, onsets = part.trials.numbers + earlier[session], part.trials.onsets + ended[session]
            blocks = np.where(part.trials.blocks < 0, -1, part.trials.blocks + earlier[session])
            part.trials = dataclasses.replace(part.trials, numbers=numbers, onsets=onsets, blocks=blocks)
        ended[session] = np.fmax.reduce(part.trials.onsets, initial=ended.get(session, 0.0)) + BETWEEN_RECORDINGS
        earlier[session] += part.cue_count or int(part.trials.numbers.max()) + 1


def _wanted_classes(parts: list[Part], options: ReadOptions) -> list[str]:
    present = class_order(name for part in parts for name in part.trials.classes)
    if options.classes and options.classes != ("all",):
        wanted = [known_class(name) or name for name in options.classes]
        for name in set(wanted) - set(present):
            raise unknown("class", name, present)
        return wanted
    chosen_before = options.classes or options.events or options.runs or options.kind != MOTOR_IMAGERY
    chosen_before = chosen_before or not all(part.cue_count for part in parts)
    return ["left", "right"] if not chosen_before and {"left", "right"} <= set(present) else list(present)


def _drop_unwanted(parts: list[Part], options: ReadOptions, account: Account, need_labels: bool) -> None:
    wanted = _wanted_classes(parts, options)
    stated = {known_class(name) or name for name, _, _ in (event.rpartition("=") for event in options.events or ())}
    if need_labels and not options.classes and (absent := stated - {*wanted, UNLABELLED_CUE}):
        raise InputError(f"--events: no trial of {', '.join(sorted(absent))} was found. Check its code.")
    kept = []
    while parts:
        part = parts.pop(0)
        trials = part.trials
        keep = np.isin(trials.labels, [*wanted, ""])
        if (
            trials.source.dataset == "bciiv1"
            and keep.any()
            and not set(wanted[:2]) <= set(trials.classes)
            and need_labels
        ):
            classes = " and ".join(trials.classes)
            account.warnings.append(f"Subject {trials.subjects[0]} imagined {classes}, and is left out (--classes).")
            account.dropped["the subject imagined other classes"] += len(trials)
            continue
        for label, count in Counter(trials.labels[~keep].tolist()).items():
            account.dropped[f"the class {label} is not among --classes"] += count
        if options.drop_flagged:
            account.dropped["flagged as an artefact"] += int((keep & trials.flagged).sum())
            keep &= ~trials.flagged
        if keep.any():
            kept.append(dataclasses.replace(part, trials=trials.take(keep)))
    if not kept:
        raise InputError("No trial is left: " + "; ".join(f"{n} because {why}" for why, n in account.dropped.items()))
    parts += kept


def concatenated(parts: list[Part], account: Account) -> Trials:
    """It empties the list."""
    columns: dict[str, Any] = {name: np.concatenate([getattr(part.trials, name) for part in parts]) for name in COLUMNS}
    first = parts[0].trials
    eogs = [part.trials.eog for part in parts if part.trials.eog is not None]
    whole = len(eogs) == len(parts) and len({eog.shape[1] for eog in eogs}) == 1
    if eogs and not whole:
        account.warnings.append(f"EOG is left out: only {counted(len(eogs), 'recording')} have it, or it differs.")
    kind = np.result_type(*{part.trials.signals.dtype for part in parts})
    signals, start = np.empty((len(columns["labels"]), *first.signals.shape[1:]), kind), 0
    while parts:
        block = parts.pop(0).trials.signals
        signals[start : start + len(block)] = block
        start += len(block)
    return dataclasses.replace(first, signals=signals, eog=np.concatenate(eogs) if whole else None, **columns)
