"""A path or a data set's name → `Trials`."""

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.files import given_path
from mijax.machine import require_memory
from mijax.reading.cutting import FEWER, Part, cut
from mijax.reading.datasets import DOWNLOADS, fetch
from mijax.reading.identity import task_of
from mijax.reading.merging import Account, merge
from mijax.reading.options import ReadOptions
from mijax.reading.pooling import pooled
from mijax.reading.reader import Reader, blaming
from mijax.reading.recording import Unusable
from mijax.trials.paradigms import P300
from mijax.trials.simulator import simulate
from mijax.trials.trials import Trials

MOABB_PREFIX, SIMULATOR = "moabb:", "simulator"
PathLike = str | os.PathLike[str]


def locate(path: str | os.PathLike[str], options: ReadOptions, subjects: Sequence[str] | None = None) -> Path:
    root = given_path(path)
    if root.exists():
        return root
    if str(path) in DOWNLOADS:
        return fetch(str(path), options, subjects)
    raise InputError(
        f"{path}: no such file or folder. Give a path, "
        f"or one of {', '.join(DOWNLOADS)}, {SIMULATOR}, {MOABB_PREFIX}NAME."
    )


def load_trials(
    path: PathLike | Sequence[PathLike] | None,
    options: ReadOptions,
    subjects: Sequence[str] | None = None,
    need_labels: bool = True,
) -> Trials:
    """Several paths are pooled. `subjects` only saves reading other subjects' files; the result may hold others."""
    if isinstance(path, str | os.PathLike | None):
        return _load_one(path, options, subjects, need_labels)
    if len(path) == 1:
        return _load_one(path[0], options, subjects, need_labels)
    return pooled([load_to_pool(one, options) for one in path])


def load_to_pool(path: PathLike, options: ReadOptions) -> Trials:
    """All its subjects are read, since their names in the pool depend on those of the other sets."""
    try:
        return _load_one(path, options, None, True)
    except InputError as error:
        remedy = "If one data set needs other flags than the rest, export it first with `mijax data --export`."
        raise InputError(f"{error} {remedy}" if "--" in str(error) else str(error)) from None


def _load_one(path: PathLike | None, options: ReadOptions, subjects: Sequence[str] | None, need_labels: bool) -> Trials:
    subjects = subjects and list(map(str, subjects))
    if path is None or (str(path) == SIMULATOR and not Path(path).exists()):
        sfreq, count = options.recorded_sfreq or options.sfreq or 250.0, 240 if options.kind == P300 else 40
        trials = simulate(trials=count, sfreq=sfreq, paradigm=options.kind.name)
        account = Account(warnings=["--units was not applied: the simulator gives µV."] if options.units else [])
        return merge([finished_part(trials, options)], trials.source.name, options, account)
    if str(path).startswith(MOABB_PREFIX):
        from mijax.reading.objects import load_moabb

        return load_moabb(str(path).removeprefix(MOABB_PREFIX), options, subjects)
    reader = Reader(locate(path, options, subjects), options, subjects, need_labels)
    parts, size, tasks = [], 0, dict[str, str]()
    for content in reader:
        try:
            if isinstance(content, Trials):
                parts.append(finished_part(content, options))
            else:
                with blaming(content.path):
                    parts.append(cut(content, options, need_labels))
        except Unusable as reason:
            reader.passed_over.append(reason)
            continue
        if (task := task_of(parts[-1].path)) and not options.task:
            tasks.setdefault(task.casefold(), task)
        if len(tasks) > 1:
            raise InputError(
                f"{path} holds trials of several tasks. Its files have {', '.join(reader.tasks())}. "
                "Choose one with --task, or name several to pool them."
            )
        size += parts[-1].trials.signals.nbytes
        require_memory(size, f"The trials of {path}, up to {parts[-1].path.name},", FEWER)
    if not parts:
        raise reader.nothing_found()
    for unusable in reader.passed_over:
        reader.account.warnings.append(f"Not used: {unusable}")
        reader.account.dropped[unusable.reason] += unusable.trials
    return merge(parts, str(path), options, reader.account, need_labels)


def finished_part(trials: Trials, options: ReadOptions) -> Part:
    """Trials that were read once before keep their channels and classes, unless others are asked for."""
    dropped = Counter(trials.source.dropped)
    if options.channels and not options.all_channels:
        trials = trials.choosing(options.channels) if options.keeps_other_channels else trials.pick(options.channels)
    if options.events:
        names = {code: name for name, _, code in (event.rpartition("=") for event in options.events)}
        chosen = np.isin(trials.labels, list(names))
        if not chosen.any():
            raise InputError(f"{trials.source.name}: no label is among --events. It has {', '.join(trials.classes)}.")
        dropped["its event is not one of the classes"] += int((~chosen).sum())
        trials = trials.take(chosen)
        trials = dataclasses.replace(trials, labels=[names[label] for label in trials.labels])
    return Part(Path(trials.source.name), trials, dropped=dropped, reference=trials.source.reference)
