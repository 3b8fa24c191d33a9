"""`mijax report`."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import tyro

from mijax.cli.output import print_table
from mijax.errors import InputError
from mijax.files import writing_to


@dataclass(frozen=True)
class ReportCommand:
    """Rebuild a run's merged tables and its report, also for an unfinished study. Or set several runs side by side."""

    directory: tyro.conf.Positional[Path]
    """A study's --out."""
    others: tyro.conf.Positional[tuple[Path, ...]] = ()
    """More runs, on the same data or on other data sets."""
    out: Path | None = None
    """The folder for the report that sets the runs side by side."""
    people: Literal["same", "different"] | None = None
    """`same` or `different`: what subjects of equal names in two runs are, unless their EEG shows them to be one."""

    def run(self, arguments: Sequence[str]) -> None:
        if self.out:
            self._side_by_side(self.out, shlex.join(["mijax", *arguments]))
        elif self.others:
            raise InputError("Several runs need --out, a new folder for their report.")
        else:
            self._rebuild()

    def _side_by_side(self, out: Path, command: str) -> None:
        from mijax.analysis.report.side_by_side import write_side_by_side

        with writing_to(out):
            table, sentences = write_side_by_side([self.directory, *self.others], out, command, self.people)
        print(f"{table.caption}\n")
        print_table(table.header, table.rows, text_columns=2)
        print("", *sentences, f"Report: {out / 'report.html'}", sep="\n")

    def _rebuild(self) -> None:
        from mijax.analysis.report.page import write_report
        from mijax.storage.directory import RunDirectory

        directory = RunDirectory(self.directory)
        directory.manifest()  # A folder that is no study is refused before a lock is made in it.
        with writing_to(self.directory), directory.guard():
            directory.require_all_that_is_listed(manifest := directory.manifest())
            directory.write_tables(manifest)
            answer = write_report(directory)
        print("\n".join([*answer, f"Report: {self.directory / 'report.html'}"]))
