"""A study's data and its start → its plan, with a word on all that was read or assumed."""

import dataclasses
import os
from collections.abc import Sequence

from mijax.decoding.new_files import Needs, trials_for
from mijax.errors import InputError
from mijax.planning.grid import unread_warning
from mijax.planning.plan import Plan, make_plan
from mijax.planning.starts import Start, start_named_by
from mijax.planning.study_file import StudyFile
from mijax.ranges import Range, parse_range
from mijax.reading.loading import PathLike, load_to_pool, load_trials
from mijax.reading.options import NeededChannels, ReadOptions
from mijax.reading.pooling import pooled
from mijax.settings.study import Study, is_spatial
from mijax.text import say
from mijax.trials.checks import with_all_checks
from mijax.trials.summary import data_line, data_notes, summarize
from mijax.trials.trials import Trials

DataSet = Trials | PathLike
Data = DataSet | Sequence[DataSet] | None
KEPT = "# The latest study in this folder. Every run here rewrites this file, so edit a copy.\n"


def plan_study(
    study: Study, data: Data, reading: ReadOptions, preset: Study | None = None, test_data: DataSet | None = None
) -> Plan:
    """Warns of each setting that has no effect, unless it is the preset's, which may be meant for other methods."""
    plan = _planned(study, data, reading, test_data)
    inherited = [item for _, stage in (preset or Study()).expanded() for item in stage.stated().items()]
    methods = list(dict.fromkeys(cell.method for cell in plan.cells))
    for name, _ in (item for item in plan.unread.items() if item not in inherited):
        say(f"Warning: {unread_warning(name, methods)}")
    for note in plan.notes:
        say(f"Note: {note}")
    return plan


def paths_of(data: Data) -> str | list[str] | None:
    """None unless all of the data is in files."""
    if data is None or isinstance(data, Trials):
        return None
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    paths = [os.fspath(one) for one in data if not isinstance(one, Trials)]
    return None if len(paths) < len(data) else paths[0] if len(paths) == 1 else paths


def _checked(trials: Trials, reading: ReadOptions) -> Trials:
    source = dataclasses.replace(trials.source, paradigm=reading.paradigm)
    return with_all_checks(dataclasses.replace(trials, source=source) if reading.paradigm else trials)


def _read(data: Data, options: ReadOptions, subjects: Sequence[str] | None) -> Trials:
    if data is None or paths_of(data) is not None:
        return load_trials(paths_of(data), options, subjects)
    given = data if isinstance(data, Sequence) else [data]
    sets = [_checked(one, options) if isinstance(one, Trials) else load_to_pool(one, options) for one in given]
    return pooled(sets) if sets[1:] else sets[0]


def _other_data(test_data: DataSet, training: Trials, reading: ReadOptions, segments: list[Range]) -> Trials:
    """Options that describe the training files apply to the other set only where its reader asks for them."""
    if isinstance(test_data, Trials):
        return _checked(test_data, reading)
    if not isinstance(test_data, str | os.PathLike):
        raise InputError("test_data takes one data set. To score on several, give their pool: mijax.load([A, B]).")
    needs = Needs(training.channels, training.classes, segments, training.source.paradigm, reading.told())
    shared = ReadOptions(span=reading.span, drop_flagged=reading.drop_flagged)
    try:
        return trials_for(needs, os.fspath(test_data), shared, need_labels=True)
    except InputError as error:
        raise InputError(
            f"--test-data: {error} If it needs other options than --data, export it first with `mijax data --export`."
        ) from None


def _tell_of(trials: Trials, in_full: bool, title: str = "") -> None:
    summary = summarize(trials)
    if in_full:
        say("\n".join([title + data_line(summary), *data_notes(summary)]))
    elif summary["warnings"]:
        say("\n".join(f"Warning: {warning}" for warning in summary["warnings"]))


def _start(study: Study) -> Start | None:
    if not (path := start_named_by(study)):
        return None
    from mijax.decoding.stored_model import read_start

    try:
        return read_start(path)
    except InputError as error:
        raise InputError(f"--start-from: {error}") from None


def _planned(study: Study, data: Data, reading: ReadOptions, test_data: DataSet | None) -> Plan:
    study = start.completed(study) if (start := _start(study)) else study
    segments = [parse_range(x, "--segments") for x in study.in_any_stage("segments")]
    options = reading.covering(segments).holding(study.in_any_stage("channel_sets"))
    options = NeededChannels(**options.stated(), needed=start.channels) if start else options
    spatial = any(map(is_spatial, study.in_any_stage("prepare")))
    trials = _read(data, options.with_other_channels() if spatial else options, study.subjects)
    trials = start.matched(trials, spatial) if start else trials
    other = None if test_data is None else _other_data(test_data, trials, reading, segments)
    plan, paths = make_plan(study, trials, other, start), paths_of(data)
    _tell_of(plan.trials, not isinstance(data, Trials))
    if plan.test_trials is not None:
        _tell_of(plan.test_trials, True, "Tested on ")
    test_path = None if test_data is None or isinstance(test_data, Trials) else os.fspath(test_data)
    kept = StudyFile(study, reading, paths, test_data=test_path).text()
    for flag, given, path in (("--test-data", test_data, test_path), ("--data", data, paths)):
        if given is not None and path is None:
            kept = f"# Its trials came from Python: give them, or {flag}, again.\n{kept}"
    origin = (paths, options) if data is None or paths else None
    return dataclasses.replace(plan, origin=origin, study_file=KEPT + kept)
