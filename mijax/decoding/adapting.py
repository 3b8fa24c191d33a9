"""Makes a model for one person from a few of their trials."""

import dataclasses
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.keys import key_of
from mijax.methods.fine_tuning import fine_tuned
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.storage.checkpoint import versions
from mijax.storage.records import VALIDATION_SCORES, Record
from mijax.text import counted
from mijax.trials.preparing.alignment import Alignment

UNLABELLED = "--unlabelled, in Python unlabelled=True"


def _codes(labels: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    """A trial without a label gets -1."""
    if unknown := sorted(set(labels.tolist()) - {*classes, ""}):
        raise InputError(
            f"The trials have the classes {', '.join(unknown)}, and the model knows only {', '.join(classes)}. Choose "
            "or name them with --classes or --events."
        )
    if missing := [name for name in classes if name not in labels]:
        raise InputError(
            f"No usable trial is labelled {' or '.join(missing)}, and fine-tuning needs every class. Add such trials, "
            f"or only align with {UNLABELLED}."
        )
    return np.array([classes.index(label) if label else -1 for label in labels])


def adapted(fitted: Fitted, segments: np.ndarray, labels: np.ndarray | None) -> Fitted:
    """Fits the model's preparation to these, which are its `inputs`. With `labels` the model learns from them too."""
    preparation = fitted.preparation
    if labels is None and not preparation.learns:
        raise InputError(
            "This model was trained without --align or ICA, so trials without labels can teach it nothing. Give "
            "labelled trials, or train it with --align."
        )
    usable = preparation.sound(segments)
    if usable.sum() < Alignment.fewest_trials:
        raise InputError(
            f"Adapting needs at least {Alignment.fewest_trials} trials, and got "
            f"{counted(int(usable.sum()), 'usable one')}."
        )
    preparation = preparation.fitted_to(segments[usable])
    segments = preparation.apply(segments[usable])
    cell = fitted.cell.changed(adapt="align" if labels is None else "finetune", calibration=len(segments))
    fitted = dataclasses.replace(fitted, cell=cell, states=preparation.states)
    if labels is None:
        return fitted
    codes, programs = _codes(labels[usable], fitted.classes), Programs(fitted)
    fitted = fine_tuned(fitted, programs, programs.views(segments[codes >= 0]), codes[codes >= 0])
    if not all(np.isfinite(x).all() for x in fitted.weights.values()):
        raise InputError("Fine-tuning gave weights that are not finite. Check the trials' unit and their electrodes.")
    return fitted.fingerprinted()


def adapted_record(origin: Record, fitted: Fitted, person: str, told: dict[str, Any]) -> Record:
    """The new checkpoint has been tested on nobody, so it keeps only its origin's history and validation scores."""
    labelled, count = fitted.cell.adapt == "finetune", fitted.cell.calibration
    kept = {name: x for name, x in origin.items() if name not in ("subject_scores", "parent", "test_data")}
    training = origin["split"]["training"]
    training = training | ({person: training.get(person, 0) + count} if labelled else {})
    return kept | {
        "key": key_of([origin["key"], person, fitted.cell.adapt, count]),
        "adapted_from": origin["key"],
        "cell": fitted.cell.to_json(),
        "fold": "adapted",
        "subject": person,
        "access": "labelled" if person in training else "unlabelled",
        "split": origin["split"] | {"training": training, "test": {}},
        "scores": {"n_test": 0, **{name: origin["scores"].get(name) for name in VALIDATION_SCORES}},
        "reading": told,
        "fingerprint": fitted.fingerprint,
        "versions": versions(),
    }
