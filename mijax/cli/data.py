"""`mijax data`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from mijax.cli.output import print_json, print_table
from mijax.errors import InputError
from mijax.files import given_path, writing_to
from mijax.reading.options import ReadOptions
from mijax.text import say

if TYPE_CHECKING:
    from mijax.trials.trials import Trials


@dataclass(frozen=True)
class DataCommand:
    """Show what mijax reads from a file or folder, and what it assumes."""

    path: tyro.conf.Positional[tuple[str, ...]] = ()
    """A file or folder, bciiv2a, bciiv2b, eegmmidb or moabb:NAME. Several are pooled. Default: the simulator."""
    json: bool = False
    """Print the summary as JSON."""
    export: Path | None = None
    """Save the trials as an .npz file, which --data also reads."""
    plot: Path | None = None
    """Draw what each class looks like, for the group and each subject, with the spectra: .png, .svg or .pdf."""
    subjects: tuple[str, ...] | None = None
    """Use only these subjects."""
    sessions: tuple[str, ...] | None = None
    """Use only these sessions."""
    reading: ReadOptions = field(default_factory=ReadOptions)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.api.trials import load
        from mijax.reading.formats import npz
        from mijax.trials.summary import data_line, data_notes, summarize

        if self.export and self.export.suffix.lower() != ".npz":
            raise InputError(f"--export {self.export}: the name must end in .npz.")
        if self.export and self.export.exists():
            source = any(path.exists() and self.export.samefile(path) for path in map(given_path, self.path))
            if source or "format" not in npz.array_names(self.export):
                raise InputError(f"--export {self.export} would overwrite data. Choose another name.")
        trials = load(self.path or None, subjects=self.subjects, sessions=self.sessions, **self.reading.stated())
        summary = summarize(trials)
        if self.json:
            print_json(summary)
        else:
            print(data_line(summary), end="\n\n")
            rows = [(row["subject"], row["session"], *row["trials"].values()) for row in summary["counts"]]
            print_table(["subject", "session", *summary["classes"]], rows, text_columns=2)
            print(f"\nEOG channels: {summary['eog_channels']}. Trials flagged as artefacts: {summary['flagged']}.")
            print("\n".join(data_notes(summary)))
        if self.export:
            with writing_to(self.export):
                self.export.parent.mkdir(parents=True, exist_ok=True)
                npz.export(trials, self.export)
            say(f"Wrote {self.export}")
        if self.plot:
            self._draw(trials, self.plot)

    def _draw(self, trials: "Trials", plot: Path) -> None:
        from mijax import drawing
        from mijax.analysis.signal.figures import pages
        from mijax.analysis.signal.summary import summarize_signal, with_time_before_the_cue

        drawing.require_image_name(plot, "--plot")
        summary = summarize_signal(
            trials if self.reading.span else with_time_before_the_cue(trials, self.path or None, self.reading)
        )
        for name, person in summary.people.items():
            if person.faults:
                say(f"Warning: in {name}, {', '.join(f'{channel} is {x}' for channel, x in person.faults.items())}.")
        with drawing.styled():
            for number, page in enumerate(pages(summary, trials.source.name), 1):
                drawing.save(page, path := plot if number == 1 else plot.with_stem(f"{plot.stem}-{number}"))
                say(f"Wrote {path}")
