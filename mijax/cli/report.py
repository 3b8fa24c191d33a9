"""`mijax report`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from mijax.files import writing_to


@dataclass(frozen=True)
class ReportCommand:
    """Rebuild a run directory's merged tables and its report, also for an unfinished study."""

    directory: tyro.conf.Positional[Path]
    """A study's --out."""

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.analysis.report.page import write_report
        from mijax.storage.directory import RunDirectory

        directory = RunDirectory(self.directory)
        directory.manifest()  # A folder that is no study is refused before a lock is made in it.
        with writing_to(self.directory), directory.guard():
            directory.require_all_that_is_listed(manifest := directory.manifest())
            directory.write_tables(manifest)
            answer = write_report(directory)
        print("\n".join([*answer, f"Report: {self.directory / 'report.html'}"]))
