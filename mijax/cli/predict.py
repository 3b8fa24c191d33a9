"""`mijax predict`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tyro

from mijax.cli.output import opened_checkpoint, print_json, telling_warnings
from mijax.errors import InputError
from mijax.files import write_text, writing_to
from mijax.reading.options import ReadOptions
from mijax.settings.commanding import Commanding
from mijax.text import counted, csv_text, say

if TYPE_CHECKING:
    from mijax.live.scores import Slid

Facts = dict[str, Any]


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
    """Slide a window along continuous recordings, using only past samples. With cues, also score its commands."""
    plot: Path | None = None
    """Where to draw how --threshold and --dwell trade those scores. Default: beside --out, as NAME-use.png."""
    json: bool = False
    """Print the scores as JSON."""
    subjects: tuple[str, ...] | None = None
    """Use only these subjects."""
    commanding: Commanding = field(default_factory=Commanding)
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        if not self.sliding and (self.plot or self.commanding != Commanding(step=self.commanding.step)):
            raise InputError("--threshold, --dwell and --plot go with --sliding.")

    def run(self, arguments: Sequence[str]) -> None:
        from mijax import drawing
        from mijax.decoding import prediction
        from mijax.decoding.new_files import needs_of, trials_for
        from mijax.live import decoder
        from mijax.live.sliding import slide
        from mijax.trials.summary import data_line, data_notes, summarize

        prediction.require_replaceable(self.out)
        drawing.require_image_name(plot := self.plot or self.out.with_name(f"{self.out.stem}-use.png"), "--plot")
        folder, checkpoint = opened_checkpoint(self.checkpoint, self.sliding)
        with telling_warnings():
            if self.sliding:
                rows, cued, notes = slide(
                    checkpoint, needs_of(folder), self.path, self.reading, self.subjects, self.commanding
                )
            else:
                trials = trials_for(needs_of(folder), self.path, self.reading, self.subjects)
                rows, summary = prediction.trial_rows(checkpoint, trials), summarize(trials)
                notes = [data_line(summary), *data_notes(summary)]
                if trials.sfreq != checkpoint.sfreq:
                    notes.append(f"Note: Resampled to the checkpoint's {checkpoint.sfreq:g} Hz.")
        with writing_to(self.out):
            self.out.parent.mkdir(parents=True, exist_ok=True)
            header = (decoder if self.sliding else prediction).header(checkpoint.classes)
            write_text(self.out, csv_text([header, *rows]))
        for note in notes:
            say(note)
        facts = {"predictions": len(rows), "out": str(self.out), **prediction.accuracies(checkpoint.classes, rows)}
        facts |= self._in_use(cued, plot) if self.sliding else {}
        facts["trained_on"] = [name for name in checkpoint.trained_on if name in {row[0] for row in rows}]
        (print_json if self.json else self._print)(facts)

    def _in_use(self, cued: Sequence["Slid"], plot: Path) -> Facts:
        from mijax import drawing
        from mijax.live.scores import use_scores
        from mijax.live.trade_off import draw_trade_off

        if not (scores := use_scores(cued, self.commanding))["trials"]:
            return scores
        title = f"{self.checkpoint.name} on {scores['trials']:,} cued trials of {Path(self.path).name}"
        with drawing.styled():
            drawing.save(draw_trade_off(cued, self.commanding, title), plot)
        return scores | {"plot": str(plot)}

    def _print(self, facts: Facts) -> None:
        print(f"Wrote {counted(facts['predictions'], 'prediction')} to {self.out}")
        if facts["labelled"]:
            labelled = counted(facts["labelled"], f"labelled {'window' if self.sliding else 'trial'}")
            line = f"Accuracy on {labelled}: {facts['accuracy']:.1%}"
            if "balanced_accuracy" in facts:
                line += (
                    f". The classes are unequal, so judge by the balanced accuracy: {facts['balanced_accuracy']:.1%}"
                )
            print(line)
        if facts.get("trials"):
            _print_use(facts)
        if (facts["labelled"] or facts.get("trials")) and facts["trained_on"]:
            print(
                f"That is no test score if these are the subjects it was trained on: {', '.join(facts['trained_on'])}."
            )


def _print_use(facts: Facts) -> None:
    def shown(name: str, form: str, missing: str) -> str:
        return missing if facts[name] is None else form.format(facts[name])

    print(
        f"With a threshold of {facts['threshold']:g} and a dwell of {facts['dwell']:g} s, on "
        f"{counted(facts['trials'], 'cued trial')} and {facts['rest_minutes']:.1f} minutes of rest:",
        f"Hit rate: {facts['hit_rate']:.1%}, with a wrong command in {facts['wrong_rate']:.1%}",
        f"False activations: {shown('false_activations_per_minute', '{:.2f} per minute of rest', 'there is no rest')}",
        f"Median latency: {shown('median_latency', '{:.2f} s', 'there is no hit')}",
        f"Bits per minute: {facts['bits_per_minute']:.2f}",
        sep="\n  ",
    )
    print(f"Other thresholds and dwells: {facts['plot']}")
