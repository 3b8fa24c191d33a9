"""`mijax status`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from mijax.cli.output import print_json
from mijax.errors import InputError
from mijax.running.slurm.queue import last_submission
from mijax.text import counted


@dataclass(frozen=True)
class StatusCommand:
    """Count a study's jobs that are done, running, failed and left, from any machine that sees its folder."""

    directory: tyro.conf.Positional[Path]
    """A study's --out."""
    json: bool = False
    """Print the four counts as JSON."""

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.running.slurm.follow import describe
        from mijax.storage.directory import RunDirectory

        directory = RunDirectory(self.directory)
        try:
            counts, working = directory.counts(), directory.working_parts()
        except OSError as error:
            raise InputError(f"{self.directory} cannot be read ({error}).") from None
        if self.json:
            print_json(counts)
            return
        print(f"{counted(sum(counts.values()), 'job')}: {', '.join(f'{n:,} {name}' for name, n in counts.items())}.")
        submission = last_submission(self.directory)
        states = submission.states() if submission else []
        if submission and (states or (counts["left"] and states is None)):
            print(f"SLURM job {submission.job}: {describe(states)}.")
        elif counts["left"] and not working:
            print(f"Nothing is working on it. To finish it:\n  {directory.manifest()['command']}")
        elif not working and (self.directory / "report.html").exists():
            print(f"Report: {self.directory / 'report.html'}")
