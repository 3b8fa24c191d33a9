"""`mijax predict`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import tyro

from mijax.cli.output import telling_warnings
from mijax.errors import InputError
from mijax.files import write_text, writing_to
from mijax.reading.options import ReadOptions
from mijax.text import counted, csv_text, say


@dataclass(frozen=True)
class PredictCommand:
    """Classify the trials of a file or folder with a checkpoint. Labels are not needed."""

    checkpoint: tyro.conf.Positional[Path]
    """A folder from the checkpoint column of results.csv, or a run directory with one final model."""
    path: tyro.conf.Positional[str]
    """A file or folder of recordings."""
    out: Path
    """The CSV file to write."""
    sliding: bool = False
    """Slide a window along continuous recordings, using only past samples. One within a cued trial gets its label."""
    step: float = 0.25
    """Seconds between sliding windows."""
    subjects: tuple[str, ...] | None = None
    """Use only these subjects."""
    reading: ReadOptions = field(default_factory=ReadOptions)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.decoding import prediction
        from mijax.decoding.checkpoint import load_checkpoint
        from mijax.decoding.new_files import needs_of, trials_for
        from mijax.decoding.stored_model import checkpoint_folder
        from mijax.trials.summary import data_line, data_notes, summarize

        with writing_to(self.out):
            if self.out.exists() and self.out.stat().st_size:
                with self.out.open("rb") as file:
                    if not file.read(100).startswith(",".join(prediction.COLUMNS).encode()):
                        raise InputError(f"--out {self.out} would overwrite something other than predictions.")
        with telling_warnings():
            checkpoint = load_checkpoint(folder := checkpoint_folder(self.checkpoint))
        if checkpoint.simulated:
            say("Note: this checkpoint was trained on simulated data.")
        if needed := checkpoint.trials_to_align:
            seconds = needed * (checkpoint.segment[1] - checkpoint.segment[0])
            start = f" Sliding windows therefore start after {seconds:g} s." if self.sliding else ""
            say(f"Note: this checkpoint is fitted to each session's own trials, which needs {needed} or more.{start}")
        with telling_warnings():
            if self.sliding:
                rows, notes = prediction.sliding_rows(
                    checkpoint, needs_of(folder), self.path, self.reading, self.subjects, self.step
                )
            else:
                trials = trials_for(needs_of(folder), self.path, self.reading, self.subjects)
                rows, summary = prediction.trial_rows(checkpoint, trials), summarize(trials)
                notes = [data_line(summary), *data_notes(summary)]
                if trials.sfreq != checkpoint.sfreq:
                    notes.append(f"Note: Resampled to the checkpoint's {checkpoint.sfreq:g} Hz.")
        with writing_to(self.out):
            self.out.parent.mkdir(parents=True, exist_ok=True)
            write_text(self.out, csv_text([prediction.header(checkpoint, self.sliding), *rows]))
        for note in notes:
            say(note)
        print(f"Wrote {counted(len(rows), 'prediction')} to {self.out}")
        if verdict := prediction.accuracy_line(checkpoint, rows, "window" if self.sliding else "trial"):
            print(verdict)
            if seen := [name for name in checkpoint.trained_on if name in {row[0] for row in rows}]:
                print(f"That is no test score if these are the subjects it was trained on: {', '.join(seen)}.")
