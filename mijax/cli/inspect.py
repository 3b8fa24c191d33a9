"""`mijax inspect`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tyro

from mijax.cli.output import print_json, print_table
from mijax.errors import InputError
from mijax.files import absolute
from mijax.reading.options import ReadOptions
from mijax.text import say

if TYPE_CHECKING:
    from mijax.decoding.importance import Importance
    from mijax.decoding.inspection import Inspection, Saliency
    from mijax.decoding.patterns import Pattern
    from mijax.storage.directory import RunDirectory

Facts = dict[str, Any]
PARTS = {"channel": "{}", "neighbours": "{} and its neighbours", "band": "{} Hz", "time": "{} s"}
MOST_PRINTED = 4  # So many channels, bands and stretches of time are printed, each.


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
    """Recordings, or `simulator`, on which to find what the checkpoint, or the run's best setting, uses."""
    out: Path | None = None
    """Where to draw it: .png, .svg or .pdf. Default: saliency-NAME.png, after the folder."""
    reading: ReadOptions = field(default_factory=ReadOptions)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax.analysis.listing import run_facts
        from mijax.storage.directory import MANIFEST, RunDirectory

        if (self.path / MANIFEST).exists():
            if self.other:
                raise InputError(
                    f"{self.path} is a run directory. Compare two of its checkpoints, or runs with `mijax report`."
                )
            facts = run_facts(directory := RunDirectory(self.path))
            (print_json if self.json else _print_run)(facts | (self._of_run(directory, self.data) if self.data else {}))
        elif self.other:
            from mijax.decoding.inspection import comparison

            if self.out:
                raise InputError("--out names one figure. Leave it out when comparing: each gets its default name.")
            sides, found = zip(*map(self._of_checkpoint, (self.path, self.other)), strict=True)
            (print_json if self.json else _print_comparison)({"checkpoints": found, **comparison(*sides)})
        else:
            (print_json if self.json else _print_checkpoint)(self._of_checkpoint(self.path)[1])

    def _figure_for(self, folder: Path) -> Path:
        from mijax import drawing

        drawing.require_image_name(out := self.out or Path(f"saliency-{absolute(folder).name}.png"), "--out")
        return out

    def _of_run(self, directory: "RunDirectory", data: str) -> Facts:
        from mijax.analysis.results import Results
        from mijax.analysis.run_importance import run_importance

        out, results = self._figure_for(self.path), Results(directory)
        setting, importance = run_importance(results, data, self.reading, say)
        title = f"{setting}, each fold on its own {'simulated ' * results.data['simulated']}test trials"
        return {"setting": setting} | _drawn(importance, title, out)

    def _of_checkpoint(self, path: Path) -> tuple["Inspection", Facts]:
        from mijax.decoding.importance import importance_of
        from mijax.decoding.inspection import Inspection
        from mijax.decoding.new_files import needs_of, trials_for
        from mijax.decoding.stored_model import checkpoint_folder
        from mijax.methods.programs import Programs

        folder = checkpoint_folder(path)
        if not self.data:
            if self.out:
                say("Note: --out is not drawn, since importance and spatial patterns need --data.")
            return (inspection := Inspection(folder)), inspection.facts()
        out, trials = self._figure_for(folder), trials_for(needs_of(folder), self.data, self.reading)
        inspection = Inspection(folder, trials)
        saliency, fitted = inspection.saliency(), inspection.fitted
        importance = importance_of(folder, inspection.record, fitted, Programs(fitted), trials)
        whose = f"test subject {inspection.record['subject']}" if importance.whose == "test" else "the given data"
        simulated = "simulated " * (trials.source.dataset == "simulated")
        title = f"{fitted.cell.method} on {importance.trials} {simulated}trials of {whose}"
        patterns = inspection.patterns()
        facts = _drawn(importance, title, out, saliency if saliency.can_be_drawn else None, patterns)
        facts |= inspection.facts() | {"patterns": [pattern.facts() for pattern in patterns]}
        return inspection, facts | {"saliency": saliency.facts() | {"figure": str(out)}}


def _drawn(
    importance: "Importance",
    title: str,
    out: Path,
    saliency: "Saliency | None" = None,
    patterns: Sequence["Pattern"] = (),
) -> Facts:
    from mijax import drawing
    from mijax.decoding.importance_figure import draw_importance

    with drawing.styled():
        drawing.save(draw_importance(importance, title, saliency, patterns), out)
    return importance.facts() | {"figure": str(out)}


def _shown(value: Any, form: str = ".3f") -> str:
    return "" if value is None else format(value, form) if isinstance(value, float) else str(value)


def _pairs(values: Facts) -> str:
    return (
        ", ".join(f"{name} {_shown(value, '.4g')}" for name, value in values.items() if name != "confusion") or "none"
    )


def _print_run(facts: Facts) -> None:
    from mijax.trials.summary import data_line

    if "importance" in facts:
        _print_importance(facts, f"The best setting ({facts['setting']})")
        return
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
    scores = ["accuracy", "kappa", "validation", "best epoch", "MB", "balanced", "AUC"]
    print_table(["setting", "subject", "state", "checkpoint", "seed", *scores], rows, text_columns=4)
    print("\n" + ", ".join(f"{n} {state}" for state, n in Counter(job["state"] for job in facts["jobs"]).items()))


def _print_importance(facts: Facts, name: str) -> None:
    if "importance" not in facts:
        return
    from mijax.decoding.importance import WHOSE

    details, rows = facts["importance_details"], []
    print(
        f"{name} has {100 * details['score']:.1f}% {details['measure']} on {details['trials']:,} trials. "
        f"{WHOSE[details['whose']]}\nIt loses most when these parts of each trial are taken from another:\n"
    )
    for kind, losses in facts["importance"].items():
        for part in sorted(losses, key=lambda part: -losses[part])[:MOST_PRINTED]:
            interval = " to ".join(f"{100 * bound:z.1f}" for bound in details["intervals"][kind][part])
            rows.append([PARTS[kind].format(part), f"{100 * losses[part]:.1f}", interval])
    print_table(["part", "points lost", f"95% interval over {details['observation']}s"], rows)
    if patterns := facts.get("patterns"):
        print("\nThe filters whose power tells the classes apart best:\n")
        rows = [
            [x["filter"], x["peak_channel"], x["weakest_in"], f"{x['peak_hz']:.1f}", f"{x['separation']:.0%}"]
            for x in patterns
        ]
        print_table(["filter", "pattern's peak", "weakest in", "Hz", "explained by the class"], rows, 3)
    print(f"\nFigure: {facts['figure']}\n")


def _print_checkpoint(facts: Facts) -> None:
    data = facts["data"]
    _print_importance(facts, "The model")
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


def _print_comparison(facts: Facts) -> None:
    for letter, side in zip("AB", facts["checkpoints"], strict=True):
        _print_importance(side, letter)
    for letter, side in zip("AB", facts["checkpoints"], strict=True):
        print(f"{letter}: {side['path']} ({side['parameters']:,} parameters; data: {side['data']['kind']})")
    print()
    print_table(
        ["differs in", "A", "B"], [[name, *map(_shown, values)] for name, values in facts["differences"].items()]
    )
    print()
    rows = [[layer["name"], _shown(layer["cosine"]), _shown(layer["distance"])] for layer in facts["layers"]]
    print_table(["kernel", "cosine", "distance, relative to A"], rows)
