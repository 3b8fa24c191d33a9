"""`mijax.run`: a study from start to report."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mijax.analysis.controls.stored import write_controls
from mijax.analysis.results import Results
from mijax.analysis.signal.stored import read_signal, write_signal
from mijax.analysis.signal.summary import summarize_signal, with_time_before_the_cue
from mijax.api.progress import watching
from mijax.decoding.new_files import Needs, trials_for
from mijax.errors import InputError
from mijax.fields import require_fields
from mijax.files import given_path, writing_to
from mijax.machine import has_plugin
from mijax.planning.grid import unread_warning
from mijax.planning.plan import Plan, make_plan
from mijax.planning.study_file import PRESETS, StudyFile, open_study
from mijax.ranges import Range, parse_range
from mijax.reading.loading import load_trials
from mijax.reading.options import ReadOptions
from mijax.running.hardware import cuda_remedy
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
from mijax.running.slurm.follow import follow
from mijax.running.slurm.queue import require_no_array, require_slurm
from mijax.running.slurm.submit import submit
from mijax.running.status import Status, Watcher
from mijax.settings.compute import Compute
from mijax.settings.study import Study
from mijax.storage.directory import STUDY_FILE, RunDirectory
from mijax.storage.timing import end_timing, read_timing, where_time_went
from mijax.text import say
from mijax.trials.checks import with_all_checks
from mijax.trials.summary import data_line, data_notes, summarize
from mijax.trials.trials import Trials

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
Data = Trials | PathLike | None
KEPT = "# The latest study in this folder. Every run here rewrites this file, so edit a copy.\n"


def plan_study(
    study: Study, data: Data, reading: ReadOptions, preset: Study | None = None, test_data: Data = None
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


def _checked(trials: Trials, reading: ReadOptions) -> Trials:
    source = dataclasses.replace(trials.source, paradigm=reading.paradigm)
    return with_all_checks(dataclasses.replace(trials, source=source) if reading.paradigm else trials)


def _other_data(test_data: Trials | PathLike, training: Trials, reading: ReadOptions, segments: list[Range]) -> Trials:
    """Options that describe the training files apply to the other set only where its reader asks for them."""
    if isinstance(test_data, Trials):
        return _checked(test_data, reading)
    needs = Needs(training.channels, training.classes, segments, training.source.paradigm, reading.told())
    shared = ReadOptions(span=reading.span, drop_flagged=reading.drop_flagged)
    try:
        return trials_for(needs, os.fspath(test_data), shared, need_labels=True)
    except InputError as error:
        raise InputError(
            f"--test-data: {error} If it needs other options than --data, export it first with `mijax data --export`."
        ) from None


def _tell_of(trials: Trials, from_files: bool, title: str = "") -> None:
    summary = summarize(trials)
    if from_files:
        say("\n".join([title + data_line(summary), *data_notes(summary)]))
    elif summary["warnings"]:
        say("\n".join(f"Warning: {warning}" for warning in summary["warnings"]))


def _planned(study: Study, data: Data, reading: ReadOptions, test_data: Data) -> Plan:
    """Says what was read from files, and what was assumed of them."""
    segments = [parse_range(x, "--segments") for _, stage in study.expanded() for x in stage.segments or ()]
    options = reading.covering(segments).holding(x for _, stage in study.expanded() for x in stage.channel_sets or ())
    trials = _checked(data, reading) if isinstance(data, Trials) else load_trials(data, options, study.subjects)
    plan = make_plan(study, trials, None if test_data is None else _other_data(test_data, trials, reading, segments))
    _tell_of(plan.trials, not isinstance(data, Trials))
    if plan.test_trials is not None:
        _tell_of(plan.test_trials, True, "Tested on ")
    path, test_path = (None if x is None or isinstance(x, Trials) else os.fspath(x) for x in (data, test_data))
    kept = StudyFile(study, reading, path, test_data=test_path).text()
    for flag, given in (("--test-data", test_data), ("--data", data)):
        kept = (
            f"# Its trials came from Python: give them, or {flag}, again.\n{kept}"
            if isinstance(given, Trials)
            else kept
        )
    return dataclasses.replace(
        plan, origin=None if isinstance(data, Trials) else (data, options), study_file=KEPT + kept
    )


def _add_controls(plan: Plan, out: Path) -> None:
    if not plan.study.controls:
        return
    from mijax.analysis.controls.running import run_controls

    say("Running the controls.")
    controls, directory = run_controls(plan), RunDirectory(out)
    with writing_to(out), directory.holding(plan.key):
        write_controls(out, plan.key, controls)


def _add_signal(plan: Plan, out: Path) -> None:
    """The report is rebuilt without the data, so what it shows of the signal is stored."""
    trials = plan.scored_trials
    digest = plan.digest if plan.test_trials is None else trials.digest()
    if read_signal(out, digest) is None:
        if plan.origin and plan.test_trials is None and not plan.study.shuffle_labels:
            trials = with_time_before_the_cue(trials, *plan.origin)
        with writing_to(out), RunDirectory(out).holding(plan.key):
            write_signal(out, digest, summarize_signal(trials))


def conclude(out: Path) -> None:
    from mijax.analysis.report.page import write_report

    with writing_to(out):
        write_report(directory := RunDirectory(out))
        end_timing(directory)


@contextlib.contextmanager
def _importing_for_the_report(watch: Watcher) -> Iterator[Watcher]:
    """That takes seconds, in which all cores but one would idle afterwards.

    It begins with the training, from when on this thread imports nothing and so meets no half-made module.
    """
    with ThreadPoolExecutor(1) as thread:
        begin = functools.cache(lambda: thread.map(import_module, ["mijax.analysis.report.page", "scipy.signal"]))

        def watch_and_import(status: Status) -> None:
            watch(status)
            if status.cost_done:
                begin()

        yield watch_and_import


@contextlib.contextmanager
def carried_out(planned: Callable[[], Plan], out: Path, compute: Compute, command: str) -> Iterator[bool]:
    """Trains what is missing. It yields True if the study is complete and its report written.

    No other study can take the folder until the caller has read its results and left the block.
    """
    with contextlib.ExitStack() as locks:
        with watching() as watch:
            if compute.slurm:
                require_slurm()
                complete = _on_cluster(plan := planned(), out, compute, watch, command)
                locks.enter_context(RunDirectory(out).holding(plan.key))
            else:
                require_no_array(out)
                # The pool comes first, so that a worker starts while the data is read.
                with worker_pool(compute) as pool, _importing_for_the_report(watch) as watch_and_import:
                    complete = execute(plan := planned(), out, pool, watch_and_import, command, locks=locks)
                if complete:
                    _add_signal(plan, out)
                    _add_controls(plan, out)
        if complete:
            conclude(out)
            for remark in Results(RunDirectory(out)).remarks:
                say(f"Warning: {remark}")
        yield complete
        if (complete or not compute.slurm) and (timing := read_timing(RunDirectory(out))) and timing["workers"]:
            say(where_time_went(timing))


def _on_cluster(plan: Plan, out: Path, compute: Compute, watch: Watcher, command: str) -> bool:
    if (array := compute.array()) and array.gpus and not has_plugin():
        say(f"Warning: the tasks ask for GPUs, but would run on the CPU. {cuda_remedy()}")
    submission, new = submit(plan, out, compute, command, watching, conclude)
    if submission:
        job = f"the SLURM job {submission.job}"
        say(f"Submitted {job}." if new else f"Nothing was submitted: {job} is already at work on this study.")
    _add_signal(plan, out)
    _add_controls(plan, out)  # They run here, since the tasks need not be able to see the recordings.
    if submission is None:
        return True
    if compute.detach:  # the last task writes the report, unless it has ended before all this
        return (directory := RunDirectory(out)).is_complete(directory.manifest())
    try:
        follow(submission, plan, out, watch)
    except KeyboardInterrupt:
        say(f"The tasks go on, and the last writes the report. `scancel {submission.job}` stops them.")
        raise
    return True


def _show_in_a_notebook(out: Path) -> None:
    if (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        from mijax.api.runs import Run

        ipython.display.display(Run(out))


def run(
    study: Study | PathLike, data: Data = None, *, out: PathLike, test_data: Data = None, **compute: Any
) -> "pd.DataFrame":
    """Trains the jobs that `out` does not hold yet, writes the tables and the report, and returns the results table.

    A notebook also shows the answer and the figures. `load_run` gives those and the other tables.

    Args:
        study: A `Study`, a preset's name, or a TOML file.
        data: `Trials`, or whatever `load` reads. With none, the study file's data or else the simulator.
        out: The run directory.
        test_data: Another data set. The models are then trained on all of `data`, and scored on each subject of this.
        compute: `devices`, `shard`, `lane_width` and the other flags of `mijax study` that say where it runs.
            `slurm` takes a dict too. With `detach`, the table holds only the jobs that were finished before.
    """

    require_fields(Compute, compute)
    folder = given_path(out)
    file = StudyFile(study) if isinstance(study, Study) else open_study(os.fspath(study))
    settings = ", ".join(f"{name}={value!r}" for name, value in file.study.stated().items())
    source = "trials" if isinstance(data, Trials) else repr(file.data if data is None else str(data))
    if test_data is not None:
        source += f", test_data={'test_trials' if isinstance(test_data, Trials) else repr(str(test_data))}"
    command = f"mijax.run(mijax.Study({settings}), {source}, out={str(out)!r})"
    if not isinstance(study, Study):
        kept = study if str(study) in PRESETS else Path(out, STUDY_FILE)
        command = f"mijax.run({str(kept)!r}, {source}, out={str(out)!r})"
    data, test_data = file.data if data is None else data, file.test_data if test_data is None else test_data
    planned = functools.partial(plan_study, file.study, data, file.reading, file.preset, test_data)
    with carried_out(planned, folder, Compute(**compute), command) as reported:
        if reported:
            say(f"Report: {folder / 'report.html'}")
            _show_in_a_notebook(folder)
        return Results(RunDirectory(folder)).table()
