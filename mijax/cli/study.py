"""`mijax study`."""

import dataclasses
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import tyro

from mijax.cli.dry_run import print_forecast
from mijax.cli.output import print_json, print_table
from mijax.errors import RunError
from mijax.files import writing_to
from mijax.planning.study_file import PRESETS, StudyFile, open_study
from mijax.reading.options import ReadOptions
from mijax.settings.compute import Compute
from mijax.settings.study import Study
from mijax.text import duration

if TYPE_CHECKING:
    from mijax.planning.plan import Plan


@dataclass(frozen=True)
class StudyCommand:
    """Train every fold of a grid and write tables and a report. Run it again to resume or to widen the grid."""

    EXAMPLES: ClassVar = (
        "mijax study demo",
        "mijax study --data recordings/ --methods tfoc eegnet --segments 0-4 1-3 --model dropout=0.2,0.5",
    )
    COMMON: ClassVar = (
        *("preset", "data", "out", "methods", "segments", "windows", "overlaps", "model", "seeds", "epochs"),
        *("channels", "events", "dry_run", "search", "selection"),
    )

    preset: tyro.conf.Positional[str | None] = None
    """demo, time-segments, full-grid, ablation, compare, networks, authors, ssvep, p300, or a TOML file."""
    data: tuple[str, ...] | None = None
    """A file or folder, bciiv2a, bciiv2b, eegmmidb or moabb:NAME. Several are pooled. Default: the simulator."""
    test_data: str | None = None
    """Another data set. The models are then trained on all of --data, and scored on each subject of this."""
    out: Path | None = None
    """The run directory. Default: runs/ and the preset's or file's name."""
    dry_run: bool = False
    """Show jobs, compiled shapes, memory, disk space and estimated time, and train nothing."""
    json: bool = False
    """Print JSON: with --dry-run each task's jobs, shapes and lanes, else the counts of `mijax status`."""
    study: Study = field(default_factory=Study)
    reading: ReadOptions = field(default_factory=ReadOptions)
    compute: Compute = field(default_factory=Compute)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.api.studies import carried_out
        from mijax.storage.directory import STUDY_FILE, RunDirectory

        started = time.monotonic()
        file = StudyFile() if self.preset is None else open_study(self.preset)
        out = Path(self.out or file.out or Path("runs", Path(self.preset or "study").stem))
        with writing_to(out):
            RunDirectory(out).require_usable()
        if self.dry_run:
            print_forecast(self._plan(file), out, self.compute, self.json)
            return
        command = _repeat_command(self._with_kept_file(arguments, out / STUDY_FILE))
        with carried_out(lambda: self._plan(file), out, self.compute, command) as reported:
            self._print_outcome(out, reported, started)

    def _print_outcome(self, out: Path, reported: bool, started: float) -> None:
        from mijax.storage.directory import RunDirectory

        counts, elapsed = RunDirectory(out).counts(), duration(time.monotonic() - started)
        if self.json:
            print_json(counts | {"report": str(out / "report.html") if reported else None})
        elif reported:
            _print_results(out)
            print(f"\nFinished in {elapsed}. Report: {out / 'report.html'}")
        elif self.compute.detach:
            print(f"`mijax status {shlex.quote(str(out))}` shows how far it is. The last task writes the report.")
        else:
            left = counts["running"] + counts["left"]
            print(f"This part finished in {elapsed}. Jobs left: {left:,}. The last part writes the report.")
        if counts["failed"] and not counts["done"]:
            raise RunError("Every job failed. Try a lower --learning-rates, or another --scalings.")

    def _plan(self, file: StudyFile) -> "Plan":
        from mijax.api.sources import plan_study

        reading = dataclasses.replace(file.reading, **self.reading.stated())
        data = file.data if self.data is None else self.data
        return plan_study(
            file.study.overridden_by(self.study), data, reading, file.preset, self.test_data or file.test_data
        )

    def _with_kept_file(self, arguments: Sequence[str], kept: Path) -> list[str]:
        """A study file may be edited or gone by the time that the command is repeated."""
        words = list(arguments)
        if self.preset is None or self.preset in PRESETS:
            return words
        words[words.index(self.preset, 1)] = str(kept)
        return words if self.out else [*words, "--out", str(kept.parent)]


def _repeat_command(arguments: Sequence[str]) -> str:
    """The command, less the flags that make it one part of the study."""
    kept, rest = [], iter(arguments)
    for argument in rest:
        name, equals, _ = argument.partition("=")
        if name == "--detach":
            continue
        if name not in ("--shard", "--coordinator", "--hosts", "--rank"):
            kept.append(argument)
        elif not equals:
            next(rest, None)
    return shlex.join(["mijax", *kept])


def _print_results(out: Path) -> None:
    from mijax.analysis.controls.stored import read_controls
    from mijax.analysis.questions.permutations import null_of
    from mijax.analysis.report.answer import answer
    from mijax.analysis.report.calibration import findings
    from mijax.analysis.report.choice import candidates, choices
    from mijax.analysis.report.controls import ControlsSection, not_run
    from mijax.analysis.report.tables import accuracy_by_setting
    from mijax.analysis.results import Results
    from mijax.analysis.selection import Selection
    from mijax.storage.directory import RunDirectory

    results = Results(RunDirectory(out))
    if results.scored:
        selection = Selection(results)
        tables = [choices(results, selection)] if results.nested and candidates(results) > 1 else []
        for table in [*tables, accuracy_by_setting(results)] if results.scored[1:] or not tables else tables:
            print(f"\n{table.caption}\n")
            print_table(table.header, table.rows, text_columns=2 if table in tables else 1)
        print("", *answer(results, selection, null_of(results)), *findings(results), sep="\n")
        if controls := read_controls(out, results.manifest):
            opening = ControlsSection(results, controls, selection.best).opening()
            print("\nControls:", *opening, *not_run(controls), sep="\n  ")
    for record in results.final_models():
        print(
            f"Final model ({results.label(results.cell_of(record))}, seed {record['seed']}): {results.path_of(record)}"
        )
    if results.failed:
        print(
            f"\n{len(results.failed)} of the jobs failed, with a loss that is not finite; see `state` in results.csv."
        )
