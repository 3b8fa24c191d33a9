"""`mijax.run`: a study from start to report."""

import contextlib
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
from mijax.api.sources import Data, DataSet, paths_of, plan_study
from mijax.fields import require_fields
from mijax.files import given_path, writing_to
from mijax.machine import has_plugin
from mijax.planning.plan import Plan
from mijax.planning.study_file import PRESETS, StudyFile, open_study
from mijax.reading.loading import PathLike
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
from mijax.trials.trials import Trials

if TYPE_CHECKING:
    import pandas as pd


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
    digest = plan.digest if plan.test_trials is None else plan.test_trials.digest()
    trials = plan.scored_trials.with_set(None)
    if (stored := read_signal(out, digest)) is None or list(stored.channels) != list(trials.channels):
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
    study: Study | PathLike, data: Data = None, *, out: PathLike, test_data: DataSet | None = None, **compute: Any
) -> "pd.DataFrame":
    """Trains the jobs that `out` does not hold yet, writes the tables and the report, and returns the results table.

    A notebook also shows the answer and the figures. `load_run` gives those and the other tables.

    Args:
        study: A `Study`, a preset's name, or a TOML file.
        data: `Trials`, whatever `load` reads, or a list of such to pool. With none, the study file's data or else the
            simulator.
        out: The run directory.
        test_data: Another data set. The models are then trained on all of `data`, and scored on each subject of this.
        compute: `devices`, `shard`, `lane_width` and the other flags of `mijax study` that say where it runs.
            `slurm` takes a dict too. With `detach`, the table holds only the jobs that were finished before.
    """

    require_fields(Compute, compute)
    folder = given_path(out)
    file = StudyFile(study) if isinstance(study, Study) else open_study(os.fspath(study))
    settings = ", ".join(f"{name}={value!r}" for name, value in file.study.stated().items())
    source = repr(file.data) if data is None else repr(paths) if (paths := paths_of(data)) else "trials"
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
