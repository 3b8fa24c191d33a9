"""Compares ways to fine-tune, for each left-out subject on the other subjects alone.

python tests/peers/choose_fine_tuning.py --data COPY --out FOLDER --methods compact bandpower-lda

Without the outer subject, the others are dealt into four groups. A model of three groups is adapted to each session of
the fourth. The table gives each candidate's mean gain over aligning alone, in points, and what each outer subject's
fold would choose.
"""

import argparse
import itertools
import json
from pathlib import Path

import numpy as np

import mijax
from mijax.methods import fine_tuning
from mijax.methods.programs import Programs
from mijax.trials.balance import class_weights

SIZES, SPREADS, OTHERS = (10, 20, 40), (0.25, 0.5, 1.0, 2.0), 64
CANDIDATES = [
    *itertools.product(("last layer", "all"), SPREADS, [False]),
    *itertools.product(["all"], (0.5, 1.0), [True]),
]


def gains(checkpoint, programs, trials, rows, others):
    """(size, candidate), for one session."""
    fitted, preparation = checkpoint._fitted, checkpoint._fitted.preparation
    labels = np.array([fitted.classes.index(label) for label in trials.labels[rows]])
    segments, found = preparation.inputs(trials, rows), []
    for size in SIZES:
        aligned = preparation.fitted_to(segments[:size]).apply(segments)
        scored, first = programs.views(aligned[max(SIZES) :]), programs.views(aligned[:size])
        shares = np.resize(class_weights(labels[:size], 2)[labels[:size]], len(first)) * size / len(first)
        own = first, programs.view_labels(labels[:size]), shares
        models = [fitted]
        for which, spread, mixed in CANDIDATES:
            names = fitted.network.trainable if which == "all" else fine_tuning.last_layer(fitted)
            examples = [np.concatenate(pair) for pair in zip(own, others, strict=True)] if mixed else own
            models.append(fine_tuning.descended(fitted, programs, names, *examples, spread))
        hits = [(programs.probabilities(x, scored).argmax(1) == labels[max(SIZES) :]).mean() for x in models]
        found.append(100 * (np.array(hits[1:]) - hits[0]))
    return found


def inner_gains(method, trials, out, sessions):
    study = mijax.Study(methods=[method], align=True, protocol="group-kfold", folds=4)
    found, programs = [], None
    for path in mijax.run(study, trials, out=out, devices=1).checkpoint.unique():
        checkpoint = mijax.load_checkpoint(out / path)
        programs = programs or Programs(checkpoint._fitted, True, f"choice {method}")
        known = trials.select(checkpoint.trained_on)
        some = np.random.default_rng(0).permutation(len(known))[:OTHERS]
        views = programs.views(checkpoint._fitted.preparation.segments(known)[some])
        labels = programs.view_labels(np.array([checkpoint.classes.index(x) for x in known.labels[some]]))
        others = views, labels, np.full(len(views), OTHERS / len(views))
        for (subject, session), rows in trials.session_rows().items():
            if subject not in checkpoint.trained_on and (not sessions or session in sessions):
                found.append(gains(checkpoint, programs, trials, rows, others))
    return np.mean(found, 0).tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--methods", nargs="+", default=["compact", "bandpower-lda"])
    parser.add_argument("--outer", nargs="+", help="Default: every subject.")
    parser.add_argument("--sessions", nargs="+", help="Adapt to these only.")
    arguments = parser.parse_args()
    trials, table = mijax.load(arguments.data), {}
    subjects = np.unique(trials.subjects).tolist()
    for method, outer in itertools.product(arguments.methods, arguments.outer or subjects):
        kept = arguments.out / f"{method}-{outer}.json"
        if not kept.exists():
            inner = trials.select([name for name in subjects if name != outer])
            kept.write_text(json.dumps(inner_gains(method, inner, kept.with_suffix(""), arguments.sessions)))
        table.setdefault(method, []).append(json.loads(kept.read_text()))
    for method, own in table.items():
        found = np.array(own)  # (outer subject, size, candidate)
        chosen = found.mean(1).argmax(1)
        print(f"{method}: weights, spread, others mixed in | gain at {SIZES} | outer subjects that choose it")
        for number, candidate in enumerate(CANDIDATES):
            print(candidate, found[:, :, number].mean(0).round(2), (chosen == number).sum(), sep=" | ")


if __name__ == "__main__":
    main()
