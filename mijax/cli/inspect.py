"""`mijax inspect`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tyro

from mijax.cli.output import print_json, print_table
from mijax.errors import InputError
from mijax.reading.options import ReadOptions

if TYPE_CHECKING:
    from mijax.decoding.inspection import Inspection

Facts = dict[str, Any]


@dataclass(frozen=True)
class InspectCommand:
    """List a run directory's jobs, look inside a checkpoint, or compare two checkpoints."""

    path: tyro.conf.Positional[Path]
    """A run directory or a checkpoint."""
    other: tyro.conf.Positional[Path | None] = None
    """A second checkpoint, to compare with the first."""
    json: bool = False
    """Print the same facts as JSON."""
    data: str | None = None
    """Recordings, or `simulator`, on which to draw the checkpoint's saliency."""
    out: Path | None = None
    """Where to draw it: .png, .svg or .pdf. Default: saliency-CHECKPOINT.png."""
    reading: ReadOptions = field(default_factory=ReadOptions)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.analysis.listing import run_facts
        from mijax.storage.directory import MANIFEST, RunDirectory

        if (self.path / MANIFEST).exists():
            if self.other or self.data:
                raise InputError(f"{self.path} is a run directory. Comparing and --data need one of its checkpoints.")
            (print_json if self.json else _print_run)(run_facts(RunDirectory(self.path)))
        elif self.other:
            from mijax.decoding.inspection import comparison

            if self.out:
                raise InputError("--out names one figure. Leave it out when comparing: each gets its default name.")
            sides = [self._inspection(path) for path in (self.path, self.other)]
            facts = {"checkpoints": [self._facts(side) for side in sides], **comparison(*sides)}
            (print_json if self.json else _print_comparison)(facts)
        else:
            (print_json if self.json else _print_checkpoint)(self._facts(self._inspection(self.path)))

    def _inspection(self, path: Path) -> "Inspection":
        from mijax.decoding.checkpoint import checkpoint_folder
        from mijax.decoding.inspection import Inspection
        from mijax.decoding.new_files import needs_of, trials_for

        folder = checkpoint_folder(path)
        return Inspection(folder, trials_for(needs_of(folder), self.data, self.reading) if self.data else None)

    def _facts(self, inspection: "Inspection") -> Facts:
        facts = inspection.facts()
        if inspection.trials is None:
            return facts
        from mijax import drawing
        from mijax.decoding.saliency_figure import draw_saliency

        out = self.out or Path(f"saliency-{inspection.path.absolute().name}.png")
        drawing.require_image_name(out, "--out")
        saliency = inspection.saliency()
        simulated = "simulated " if inspection.trials.source.dataset == "simulated" else ""
        whose = f"test subject {facts['subject']}" if saliency.held_out else "the given data"
        title = f"{facts['settings']['method']} on {saliency.trials} {simulated}trials of {whose}"
        with drawing.styled():
            drawing.save(draw_saliency(saliency, title), out)
        return facts | {"saliency": saliency.facts() | {"figure": str(out)}}


def _shown(value: Any, form: str = ".3f") -> str:
    return "" if value is None else format(value, form) if isinstance(value, float) else str(value)


def _pairs(values: Facts) -> str:
    return (
        ", ".join(f"{name} {_shown(value, '.4g')}" for name, value in values.items() if name != "confusion") or "none"
    )


def _print_run(facts: Facts) -> None:
    from mijax.trials.summary import data_line

    print(data_line(facts["data"]), end="\n\n")
    rows = [
        [
            *(job["setting"], job["fold"] or job["subject"] or "(final)", job["state"], job["checkpoint"], job["seed"]),
            *(_shown(job[name]) for name in ("accuracy", "kappa", "val_accuracy", "best_epoch")),
            _shown(job["bytes"] and job["bytes"] / 1e6, ".2f"),
            *(_shown(job[name]) for name in ("balanced_accuracy", "auc")),
        ]
        for job in facts["jobs"]
    ]
    header = [
        "setting",
        "subject",
        "state",
        "checkpoint",
        "seed",
        "accuracy",
        "kappa",
        "validation",
        "best epoch",
        "MB",
        "balanced",
        "AUC",
    ]
    print_table(header, rows, text_columns=4)
    print("\n" + ", ".join(f"{n} {state}" for state, n in Counter(job["state"] for job in facts["jobs"]).items()))


def _print_saliency(facts: Facts) -> None:
    if "saliency" in facts:
        print(f"\nSaliency peaks at {_pairs(facts['saliency']['peak'])}. Figure: {facts['saliency']['figure']}")


def _print_checkpoint(facts: Facts) -> None:
    data = facts["data"]
    print(f"{facts['path']}: {facts['state']}, format {facts['format']}, {facts['bytes'] / 1e6:.2f} MB")
    print(f"Settings: {_pairs(facts['settings'])}, seed {facts['seed']}")
    print(f"Data: {data['kind']}; {', '.join(data['channels'])} at {data['sfreq']:g} Hz; {', '.join(data['classes'])}")
    print(f"Features: {_pairs(facts['features'])}")
    for name, counts in facts["split"].items():
        print(f"{name.capitalize()} trials: {_pairs(counts)}")
    print(f"Scores: {_pairs(facts['scores'])}\n")
    numbers = ("parameters", "norm", "max_norm", "dead_units", "non_finite")
    rows = [
        [row["name"], " × ".join(map(str, row["shape"])), *(_shown(row[n]) for n in numbers)] for row in facts["layers"]
    ]
    print_table(["layer", "kernel", "parameters", "largest norm", "bound", "dead units", "non-finite"], rows, 2)
    print(f"\n{facts['parameters']:,} parameters. Dead units were probed with {facts['dead_units_probed_with']}.\n")
    names = list(dict.fromkeys(name for row in facts["history"] for name in row))
    best = {facts["best_epoch"]: "kept"}
    print_table(
        [*names, ""], [[*(_shown(row.get(n)) for n in names), best.get(row["epoch"])] for row in facts["history"]], 0
    )
    _print_saliency(facts)


def _print_comparison(facts: Facts) -> None:
    for letter, side in zip("AB", facts["checkpoints"], strict=True):
        print(f"{letter}: {side['path']} ({side['parameters']:,} parameters; data: {side['data']['kind']})")
    print()
    print_table(
        ["differs in", "A", "B"], [[name, *map(_shown, values)] for name, values in facts["differences"].items()]
    )
    print()
    rows = [[layer["name"], _shown(layer["cosine"]), _shown(layer["distance"])] for layer in facts["layers"]]
    print_table(["kernel", "cosine", "distance, relative to A"], rows)
    for side in facts["checkpoints"]:
        _print_saliency(side)
