"""`Trials` from MNE's and MOABB's objects."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mijax.errors import InputError, unknown
from mijax.reading.cutting import Part, cut
from mijax.reading.formats.via_mne.files import from_mne
from mijax.reading.merging import Account, merge
from mijax.reading.options import ReadOptions
from mijax.reading.recording import Event, Recording, Unusable, set_recorded_rate
from mijax.trials.trials import Source, Trials

MOABB_DATASETS = {"BNCI2014_001": "bciiv2a", "BNCI2014_004": "bciiv2b", "PhysionetMI": "eegmmidb"}
MOABB_ARTEFACT = "bnci_artifact"  # MOABB puts this annotation at the cue of a spoilt trial.
MOABB_FILTER = "MOABB's paradigms band-pass their trials (8–32 Hz by default) before mijax sees them."


def from_epochs(epochs: Any, subjects: Any, sessions: Any, stated: dict[str, Any]) -> Trials:
    options = ReadOptions.from_keywords(stated)
    epochs = epochs if epochs.preload else epochs.copy().load_data()  # Loading settles which are rejected.
    recording = from_mne(epochs, Path("mne.Epochs"), options)
    set_recorded_rate(recording, options)
    recording.classes = {event.code: event.code for event in recording.events}
    recording.subject = recording.session = "1"  # Each trial gets its own below.
    part = cut(recording, options, need_labels=True)
    columns: dict[str, Any] = {}
    for name, values in (("subjects", np.asarray(subjects)), ("sessions", np.asarray(sessions))):
        if values.ndim and len(values) != len(epochs):
            raise InputError(f"mne.Epochs: {len(values)} {name} for {len(epochs)} epochs.")
        columns[name] = values[part.trials.numbers] if values.ndim else values
    trials = dataclasses.replace(part.trials, numbers=None, **columns)
    return merge([Part(part.path, trials, dropped=part.dropped)], "mne.Epochs", options, Account())


def contents(instance: Any) -> tuple[np.ndarray, list[str], float, float | None, list[str], list[str]]:
    """Of `Epochs` or `Raw`: the µV, their channels, rate and any start, and which channels are bad and which EOG."""
    instance = instance if instance.preload else instance.copy().load_data()
    recording = from_mne(instance, Path(f"mne.{type(instance).__name__}"), ReadOptions())
    kept = {place: name for place, name in enumerate(recording.channels) if place not in recording.auxiliary}
    bad, eog = ([kept[place] for place in places if place in kept] for places in (recording.bad, recording.eog))
    return recording.read(list(kept)), list(kept.values()), recording.sfreq, recording.tmin, bad, eog


def from_moabb(signals: Any, labels: Any, metadata: Any, facts: dict[str, Any]) -> Trials:
    subjects, sessions = np.asarray(metadata["subject"]), np.asarray(metadata["session"])
    tmin = facts.pop("tmin", 0.0)  # A paradigm's tmin counts from the cue, but its epochs' from the trial's start.
    if isinstance(signals, mne.BaseEpochs):
        facts = {"channels": signals.ch_names, "sfreq": signals.info["sfreq"]} | facts
        signals = signals.get_data(list(facts["channels"])) * 1e6
    if facts.keys() != {"channels", "sfreq"}:
        raise InputError("An array from MOABB needs `channels` and `sfreq`, and takes `tmin` besides.")
    source = Source("MOABB", assumptions=(MOABB_FILTER,))
    return Trials(signals, labels, subjects, facts["channels"], facts["sfreq"], sessions, tmin, source=source)


def load_moabb(name: str, options: ReadOptions, subjects: Sequence[str] | None) -> Trials:
    """Cuts the data set's continuous recordings itself, so that the trials are unfiltered."""
    try:
        import moabb.datasets
    except ImportError:
        raise InputError(
            f"--data moabb:{name} needs MOABB. Install mijax with its extra: pip install '.[moabb]'."
        ) from None
    known = [entry for entry, value in vars(moabb.datasets).items() if isinstance(value, type)]
    if name not in known:
        raise unknown("MOABB data set", name, known)
    kind = getattr(moabb.datasets, name)
    marks_artefacts = "artifact_handling" in inspect.signature(kind).parameters
    dataset = kind(artifact_handling="annotate") if marks_artefacts else kind()
    numbers = {str(number): number for number in dataset.subject_list}
    parts, account = [], Account()
    account.warnings += _cautions(name, dataset, options, marks_artefacts)
    for subject in subjects or numbers:
        if subject.lstrip("0") not in numbers:
            raise unknown("subject", subject, numbers)
        number = numbers[subject.lstrip("0")]
        try:
            with contextlib.redirect_stdout(sys.stderr):  # MNE logs there, and --json must stay clean
                sessions = dataset.get_data([number])[number]
        except Exception as error:
            raise InputError(f"MOABB could not fetch subject {number} of {name} ({str(error)[:200]}).") from None
        for session, runs in enumerate(sessions.values(), 1):
            for raw in runs.values():
                recording = _moabb_run(raw, dataset, Path(f"moabb:{name}"), options)
                recording.subject, recording.session = str(number), str(session)
                recording.dataset = MOABB_DATASETS.get(name)
                try:
                    parts.append(cut(recording, options, need_labels=True))
                except Unusable as reason:
                    account.warnings.append(f"Not used: a run of subject {number}. {reason}")
                    account.dropped[reason.reason] += reason.trials
    if not parts:
        raise InputError(account.warnings[-1])
    return merge(parts, f"moabb:{name}", options, account)


def _cautions(name: str, dataset: Any, options: ReadOptions, marks_artefacts: bool) -> list[str]:
    seconds, end, found = dataset.interval[1] - max(dataset.interval[0], 0), options.trial_span[1], []
    if end > seconds + 1e-6:
        found.append(
            f"The task of {name} lasts {seconds:g} s, and trials are cut until {end:g} s (--span, --segments)."
        )
    if name == "Shin2017A":
        found.append(f"MOABB's interval for {name}, from which trials are cut, does not begin at the cue.")
    if options.drop_flagged and not marks_artefacts:
        found.append(f"This MOABB passes on no artefact marks of {name}, so --drop-flagged drops only dead trials.")
    return found


def _moabb_run(raw: Any, dataset: Any, path: Path, options: ReadOptions) -> Recording:
    """MOABB's stimulus channel marks an event, and its annotations lie at the start of `interval` from there.

    An interval that starts later starts at the cue. One that starts earlier only adds a baseline before it.
    """
    recording = from_mne(raw, path, options)
    baseline = -min(int(dataset.interval[0] * recording.sfreq), 0)
    events = [Event(e.sample + baseline, e.code) for e in recording.events if e.code in dataset.event_id]
    if not events:
        names = {str(code): name for name, code in dataset.event_id.items()}
        delay = round(max(dataset.interval[0], 0) * recording.sfreq)
        marks = (event for event in recording.events if event.code in names)
        events = [dataclasses.replace(event, sample=event.sample + delay, code=names[event.code]) for event in marks]
    marked = {event.sample for event in recording.events if event.code == MOABB_ARTEFACT}
    events = [dataclasses.replace(e, flagged=not marked.isdisjoint(range(e.sample - 2, e.sample + 3))) for e in events]
    set_recorded_rate(recording, options)
    recording.events, recording.classes = events, {name: name for name in dataset.event_id}
    return recording
