"""Makes a model for one person from a few of their trials."""

import dataclasses
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.methods.fine_tuning import fine_tuned
from mijax.methods.fitted import Fitted
from mijax.methods.programs import programs_on_this_machine
from mijax.planning.jobs import digest_of
from mijax.storage.checkpoint import versions
from mijax.storage.records import VALIDATION_SCORES, Record
from mijax.text import counted
from mijax.trials import cleaning
from mijax.trials.dead import dead_channels, spoilt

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
    """Aligns the model on these segments, if it was trained with alignment. With `labels` it also learns from them."""
    preparation, whitening = fitted.preparation, None
    if labels is None and not preparation.align:
        raise InputError(
            "This model was trained without --align, so trials without labels can teach it nothing. Give labelled "
            "trials, or train it with --align."
        )
    usable = cleaning.within_amplitude(segments, preparation.amplitude_limit)
    usable &= ~spoilt(dead_channels(segments, fitted.sfreq))
    if usable.sum() < cleaning.FEWEST_TO_ALIGN:
        raise InputError(
            f"Adapting needs at least {cleaning.FEWEST_TO_ALIGN} trials, and got "
            f"{counted(int(usable.sum()), 'usable one')}."
        )
    segments = segments[usable]
    if preparation.align:
        segments = (whitening := preparation.whitening_by(segments)) @ segments
    cell = fitted.cell.changed(adapt="align" if labels is None else "finetune", calibration=len(segments))
    fitted = dataclasses.replace(fitted, cell=cell, whitening=whitening)
    if labels is None:
        return fitted
    codes, programs = _codes(labels[usable], fitted.classes), programs_on_this_machine(fitted)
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
        "key": digest_of([origin["key"], person, fitted.cell.adapt, count]),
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
