"""A checkpoint's folder → its fitted model, and trials → the segments which that model reads."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mijax.engine.off_device import on_the_cpu
from mijax.errors import InputError
from mijax.files import given_path, writing_to
from mijax.keys import key_of
from mijax.methods import method_named
from mijax.methods.fitted import Fitted
from mijax.methods.recipe import Method, Weights
from mijax.planning.starts import Start
from mijax.settings.cell import Cell
from mijax.storage.checkpoint import ARRAYS, read_arrays, read_record, write_checkpoint
from mijax.storage.directory import MANIFEST, RunDirectory
from mijax.storage.people import people_file, read_teachers
from mijax.storage.records import prediction_columns
from mijax.text import csv_text
from mijax.trials.checks import require_finite
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.teachers import Teachers
from mijax.trials.trials import Trials


def checkpoint_folder(path: str | os.PathLike[str]) -> Path:
    """People also name the files inside it. A run directory stands for its final model."""
    folder = given_path(path)
    if (folder / MANIFEST).is_file():
        return _final_model(RunDirectory(folder))
    return folder.parent if folder.name in (ARRAYS, "job.json") else folder


def _final_model(run: RunDirectory) -> Path:
    manifest = run.manifest()
    folders = [run.checkpoint(job["key"]) for job in manifest["jobs"] if job["subject"] is None]
    if manifest.get("to_come") and manifest["study"].get("final_model"):
        raise InputError(f"The final model of {run.path} is not chosen yet. Run its study's command again.")
    if len(manifest.get("contests", ())) == 1:  # A nested choice has put its best first.
        folders = folders[:1]
    if not folders:
        raise InputError(
            f"{run.path} is not a checkpoint, but a run without a final model. Add --final-model to its study, or "
            "give a folder from the `checkpoint` column of its results.csv."
        )
    if len(folders) > 1:
        raise InputError(
            f"{run.path} has {len(folders)} final models, one for each setting and seed. Give one of them, such as "
            f"{folders[0]}. Its report lists them."
        )
    if not folders[0].exists():
        raise InputError(f"The final model of {run.path} is not trained yet. Run its study's command again.")
    return folders[0]


def read_fitted(folder: Path, record: dict[str, Any], method: Method | None = None) -> Fitted:
    """The model in a checkpoint's folder. It is refused if its method is no longer the one that it was trained with."""
    cell, arrays = Cell.from_json(record["cell"], folder), read_arrays(folder, record)
    fitted = Fitted.stored(method or method_named(cell.method), cell, record, arrays)
    changed = (
        f"{folder} was trained with another model than the one now named {cell.method}, so its predictions would be "
        "wrong. Register the model as it was then, or train it again."
    )
    try:
        fits = fitted.fits_its_model()
    except Exception as error:
        raise InputError(f"{changed} The present one fails on it: {error!r}") from error
    if not fits:
        raise InputError(changed)
    return fitted


def read_start(path: str) -> Start:
    """The checkpoint that --start-from names."""
    record = read_record(folder := checkpoint_folder(path))
    require_done(folder, record)
    read = functools.partial(_parts_of, folder, record, method_named(record["cell"]["method"]))
    cell, (channels, sfreq, classes), weights = on_the_cpu(read, path)
    digest = key_of([classes, {name: key_of(x.tobytes()) for name, x in weights.items()}])
    return Start(path, digest, cell, channels, sfreq, classes, weights, tuple(read_teachers(folder, record)))


def _parts_of(folder: Path, record: dict[str, Any], method: Method) -> tuple[Cell, tuple, Weights]:
    fitted = read_fitted(folder, record, method)
    return fitted.cell, (fitted.channels, fitted.sfreq, fitted.classes), fitted.weights


def preparation_for(fitted: Fitted) -> Preparation:
    """The study's preparation, with remedies that suit someone who holds a checkpoint."""
    return dataclasses.replace(
        fitted.preparation,
        span_remedy="The checkpoint reads that segment.",
        eog_remedy="This model was trained with it; use one that was trained without EOG.",
    )


def segments_for(fitted: Fitted, trials: Trials) -> np.ndarray:
    """The trials' segments, prepared as the model's study prepared its own."""
    trials = trials.pick(fitted.preparation.channels)
    require_finite(trials)
    return preparation_for(fitted).segments(trials)


def require_done(folder: Path | None, record: dict[str, Any]) -> None:
    if record["state"] != "done":
        raise InputError(f"{folder} is of a job that failed, with a loss that was not finite. Use another.")


def new_folder(out: str | os.PathLike[str]) -> Path:
    folder = given_path(out)
    with writing_to(folder):
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir()) or folder.samefile(".")):
            raise InputError(f"--out {folder} exists already. Nothing was changed. Give a new or empty folder.")
    return folder


def write_untested(folder: Path, record: dict[str, Any], fitted: Fitted, teachers: Sequence[Teachers]) -> None:
    """Stores a checkpoint that belongs to no run, and so has no predictions."""
    with writing_to(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        header = csv_text([prediction_columns(fitted.classes)])
        write_checkpoint(folder, record, fitted.arrays, header, people=people_file(teachers))
