"""`mijax.run`: a study from start to report."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mijax.analysis.results import Results
from mijax.fields import require_fields
from mijax.files import writing_to
from mijax.planning.plan import Plan, make_plan
from mijax.planning.study_file import StudyFile, open_study
from mijax.ranges import parse_range
from mijax.reading.loading import load_trials
from mijax.reading.options import ReadOptions
from mijax.running.execution import execute
from mijax.running.pool import WorkerPool, worker_pool
from mijax.running.runner import Watcher
from mijax.settings.compute import Compute
from mijax.settings.study import Study
from mijax.storage.directory import RunDirectory
from mijax.trials.trials import Trials

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


def plan_study(study: Study, data: Trials | PathLike | None, reading: ReadOptions) -> Plan:
    if not isinstance(data, Trials):
        segments = (segment for _, step in study.expanded() for segment in step.segments or ())
        reading = reading.covering(parse_range(segment, "--segments") for segment in segments)
        data = load_trials(data, reading, study.subjects)
    return make_plan(study, data)


def run_plan(plan: Plan, out: Path, pool: WorkerPool, watch: Watcher, command: str) -> bool:
    """Trains what is missing. True if the study is complete and this process wrote its report."""
    complete = execute(plan, out, pool, watch, command)
    if complete:
        from mijax.analysis.report.page import write_report

        with writing_to(out):
            write_report(RunDirectory(out))
    return complete


def run(
    study: Study | PathLike, data: Trials | PathLike | None = None, *, out: PathLike, **compute: Any
) -> "pd.DataFrame":
    """Trains the jobs that `out` does not hold yet, writes the tables and the report, and returns the results table.

    Args:
        study: A `Study`, a preset's name, or a TOML file.
        data: `Trials`, or whatever `load` reads. With none, the study file's data or else the simulator.
        out: The run directory.
        compute: `devices`, `shard`, `lane_width` and the other flags of `mijax study` that say where it runs.
    """

    require_fields(Compute, compute)
    file = StudyFile(study) if isinstance(study, Study) else open_study(os.fspath(study))
    settings = ", ".join(f"{name}={value!r}" for name, value in file.study.stated().items())
    source = "trials" if isinstance(data, Trials) else repr(file.data if data is None else str(data))
    command = f"mijax.run(mijax.Study({settings}), {source}, out={str(out)!r})"
    if not isinstance(study, Study):
        command = f"mijax.run({str(study)!r}, {source}, out={str(out)!r})"
    with worker_pool(Compute(**compute)) as pool:
        plan = plan_study(file.study, file.data if data is None else data, file.reading)
        run_plan(plan, Path(out), pool, lambda status: None, command)
    return Results(RunDirectory(Path(out))).table()
