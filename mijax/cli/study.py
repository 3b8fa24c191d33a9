"""`mijax study`."""

import dataclasses
import shlex
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from mijax.cli.output import data_line, data_notes, duration, print_table, say
from mijax.errors import RunError
from mijax.files import writing_to
from mijax.planning.study_file import StudyFile, open_study
from mijax.reading.options import ReadOptions
from mijax.settings.compute import Compute
from mijax.settings.study import Study
from mijax.text import counted

if TYPE_CHECKING:
    from mijax.planning.plan import Plan


@dataclass(frozen=True)
class StudyCommand:
    """Train every fold of a grid and write tables and a report. Run it again to resume or to widen the grid."""

    preset: tyro.conf.Positional[str | None] = None
    """demo, time-segments, full-grid, ablation, compare, or a TOML file. Flags override it. Default: plain tfoc."""
    data: str | None = None
    """A file or folder, bciiv2a, bciiv2b, eegmmidb or moabb:NAME. Default: the simulator."""
    out: Path | None = None
    """The run directory. Default: runs/ and the preset's or file's name."""
    dry_run: bool = False
    """Show jobs, compiled shapes, memory and estimated time, and train nothing."""
    study: Study = field(default_factory=Study)
    reading: ReadOptions = field(default_factory=ReadOptions)
    compute: Compute = field(default_factory=Compute)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.api.studies import run_plan
        from mijax.cli.progress import watching
        from mijax.running.pool import worker_pool
        from mijax.storage.directory import RunDirectory

        started = time.monotonic()
        file = StudyFile() if self.preset is None else open_study(self.preset)
        out = Path(self.out or file.out or Path("runs", Path(self.preset or "study").stem)).expanduser()
        with writing_to(out):
            RunDirectory(out).require_usable()
        if self.dry_run:
            _print_forecast(self._plan(file), out, self.compute)
            return
        with worker_pool(self.compute) as pool:
            plan = self._plan(file)
            with watching() as watch:
                reported = run_plan(plan, out, pool, watch, _repeat_command(arguments))
        _print_outcome(out, reported, time.monotonic() - started)

    def _plan(self, file: StudyFile) -> "Plan":
        from mijax.api.studies import plan_study
        from mijax.trials.summary import summarize

        reading = dataclasses.replace(file.reading, **self.reading.stated())
        plan = plan_study(file.study.overridden_by(self.study), file.data if self.data is None else self.data, reading)
        summary = summarize(plan.trials)
        say("\n".join([data_line(summary), *data_notes(summary)]))
        return plan


def _repeat_command(arguments: Sequence[str]) -> str:
    """The command, less the flags that make it one part of the study."""
    kept, rest = [], iter(arguments)
    for argument in rest:
        name, equals, _ = argument.partition("=")
        if name not in ("--shard", "--coordinator", "--hosts", "--rank"):
            kept.append(argument)
        elif not equals:
            next(rest, None)
    return shlex.join(["mijax", *kept])


def _print_forecast(plan: "Plan", out: Path, compute: Compute) -> None:
    from mijax.running.forecast import forecast

    expected = forecast(plan, out, compute, say)
    grid = (
        counted(len(plan.cells), "cell"),
        counted(max(Counter(job.cell for job in plan.jobs if job.seed == plan.jobs[0].seed).values()), "fold"),
        counted(len(plan.study.seeds or [0]), "seed"),
    )
    uneven = " at most" if len(set(Counter(job.cell for job in plan.jobs).values())) > 1 else ""
    print(f"{counted(len(plan.jobs), 'job')}:{uneven} {' × '.join(grid)}. To train here: {expected.missing:,}.")
    if expected.missing:
        print(f"{counted(len(expected.shapes), 'compiled shape')}:\n")
        print_table(["method", "features", "batch", "jobs"], expected.shapes)
        print(
            f"\nMemory: about {expected.worker_bytes / 1e9:.1f} GB for each of {counted(expected.workers, 'worker')}."
        )
        cores = counted(expected.workers, "core")
        print(f"Estimated time: about {duration(expected.seconds)} on {cores} of an AMD EPYC, less if jobs stop early.")
        lowering = f" with --conv {expected.conv}" if expected.conv else ""
        print(f"This study would run on {expected.hardware}{lowering}; `mijax bench` measures their speed.")


def _print_outcome(out: Path, reported: bool, seconds: float) -> None:
    from mijax.analysis.report.tables import accuracy_by_setting
    from mijax.analysis.results import Results
    from mijax.storage.directory import RunDirectory

    results = Results(RunDirectory(out))
    if results.scored:
        table = accuracy_by_setting(results)
        print(f"\n{table.caption}\n")
        print_table(table.header, table.rows)
    for record in results.final_models():
        print(
            f"Final model ({results.label(results.cell_of(record))}, seed {record['seed']}): {results.path_of(record)}"
        )
    if results.failed:
        print(
            f"\n{len(results.failed)} of the jobs failed, with a loss that is not finite; see `state` in results.csv."
        )
    if reported:
        print(f"\nFinished in {duration(seconds)}. Report: {out / 'report.html'}")
    else:
        rest = f"Jobs left: {results.missing:,}. The last part" if results.missing else "The first host"
        print(f"\nThis part finished in {duration(seconds)}. {rest} writes the report.")
    if results.failed and len(results.failed) == len(results.records):
        raise RunError("Every job failed. Try a lower --learning-rates, or another --scalings.")
