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
        manifest = directory.manifest()
        with writing_to(self.directory):
            directory.write_tables(manifest)
            answer = write_report(directory)
        print("\n".join([*answer, f"Report: {self.directory / 'report.html'}"]))
