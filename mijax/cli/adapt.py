"""`mijax adapt`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import tyro

from mijax.cli.output import telling_warnings
from mijax.reading.options import ReadOptions
from mijax.text import enumerated, say


@dataclass(frozen=True)
class AdaptCommand:
    """Make a checkpoint for one person from a few of their trials."""

    checkpoint: tyro.conf.Positional[Path]
    """A checkpoint's folder, or a run directory with one final model. It gains most if trained with --align."""
    path: tyro.conf.Positional[str]
    """A file or folder with that person's calibration trials."""
    out: Path
    """The new checkpoint's folder."""
    unlabelled: bool = False
    """Only align, and use no labels."""
    subjects: tuple[str, ...] | None = None
    """The person, if the files hold several."""
    sessions: tuple[str, ...] | None = None
    """Use only these sessions."""
    reading: ReadOptions = field(default_factory=ReadOptions)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.decoding.checkpoint import load_checkpoint
        from mijax.decoding.new_files import needs_of, trials_for
        from mijax.decoding.stored_model import checkpoint_folder, new_folder
        from mijax.storage.checkpoint import read_record
        from mijax.trials.summary import data_line, data_notes, summarize

        folder, out = checkpoint_folder(self.checkpoint), new_folder(self.out)
        trials = trials_for(needs_of(folder), self.path, self.reading, self.subjects).select(None, self.sessions)
        summary = summarize(trials)
        say("\n".join([data_line(summary), *data_notes(summary)]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It may be a model from before a calibration, which is what this needs.
            checkpoint = load_checkpoint(folder)
        with telling_warnings():
            checkpoint.adapt(trials, out=out, unlabelled=self.unlabelled)
        cell = read_record(out)["cell"]
        steps = {
            "fitted ICA": "ica" in cell.get("prepare", ""),
            "aligned": cell["align"],
            "fine-tuned": not self.unlabelled,
        }
        done = enumerated((name for name, is_done in steps.items() if is_done), "and")
        print(
            f"{done[0].upper()}{done[1:]} on {cell['calibration']:,} trials of {trials.subjects[0]}. Checkpoint: {out}"
        )
        if not cell["align"]:
            say("Note: this model was trained without --align, which brings most of what a calibration can.")
