"""A finished job on disk: `job.json`, its test predictions, and its weights in Orbax's format."""

import contextlib
import functools
import hashlib
import json
import logging
import re
import shutil
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from mijax.errors import InputError
from mijax.files import link_or_copy, put_in_place, temporary_beside, write_json, write_text
from mijax.version import __version__, commit

FORMAT = 2  # It adds the file BACKBONE. A checkpoint without one states format 1, which every release can open.
RECORD, ARRAYS, PREDICTIONS = "job.json", "arrays", "predictions.csv"
BACKBONE = "backbone.safetensors"  # It holds the weights that were frozen, and `arrays` only those that were trained.
PEOPLE = "people.json"
SHARED = (BACKBONE, PEOPLE)  # Checkpoints may have these files in common.
REMEDY = "Restore it from a copy, or delete the checkpoint's folder and run its study again."
UNMERGED = "ocdbt.process_0"  # Orbax writes here first, and then merges it into the folder above.
LARGEST_PACKED = 10**8  # Packing holds so many bytes in memory, and writes them a second time.
FILES_AND_FOLDERS = 11  # A packed checkpoint has so many.
Arrays = dict[str, dict[str, np.ndarray]]  # These are what `Fitted.arrays` gives.


@functools.cache
def versions() -> dict[str, str | None]:
    packages = ("jax", "flax", "optax", "orbax-checkpoint", "numpy", "scipy", "mne")
    return {"mijax": __version__, "commit": commit()} | {name: metadata.version(name) for name in packages}


def _checksum(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


@functools.cache
def checkpointer() -> Any:
    import orbax.checkpoint as ocp

    from mijax.engine.backend import start_backend

    start_backend()  # Orbax would start it with JAX's defaults.
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # its failures also arrive as exceptions
    return ocp.PyTreeCheckpointer()


def _is_plain(folder: Path) -> bool:
    """Orbax and its database take some characters of a path for patterns or addresses, and refuse others."""
    return re.fullmatch(r"([A-Z]:)?(/\.?[\w@+][\w@+ -]*(\.[^\W_][\w -]*)*)+", folder.as_posix()) is not None


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """A place where Orbax can write what is to become `folder`."""
    if _is_plain(folder):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch, ARRAYS).resolve()
        shutil.copytree(Path(scratch, ARRAYS), folder)


def _pack(folder: Path) -> None:
    """Rewrites Orbax's database as one file of data and its index, since clusters limit the number of files."""
    import tensorstore

    def opened(path: Path) -> Any:
        return tensorstore.KvStore.open({"driver": "ocdbt", "base": {"driver": "file", "path": f"{path}/"}}).result()

    source, packed = opened(folder), folder / "packed"
    with tensorstore.Transaction(atomic=True) as transaction:
        target = opened(packed).with_transaction(transaction)
        for key in source.list().result():
            target[key] = source[key]
    for name in (UNMERGED, "d"):
        shutil.rmtree(folder / name, ignore_errors=True)
    for path in packed.iterdir():
        path.replace(folder / path.name)
    packed.rmdir()


def _restored(folder: Path) -> Any:
    """Version 0.1.0 left the files unmerged in a path with brackets. Their one part is then read as the whole."""
    unmerged = (folder / UNMERGED).is_dir() and not (folder / "manifest.ocdbt").exists()
    if _is_plain(folder) and not unmerged:
        return checkpointer().restore(folder)
    with tempfile.TemporaryDirectory() as scratch:
        whole = shutil.copytree(folder, Path(scratch, ARRAYS).resolve())
        if unmerged:
            shutil.copytree(folder / UNMERGED, whole, dirs_exist_ok=True)
        return checkpointer().restore(whole)


@contextlib.contextmanager
def _appearing_whole(folder: Path, record: dict[str, Any], predictions: str) -> Iterator[Path]:
    """Yields a temporary folder for the arrays. The checkpoint then appears whole or not at all."""
    temporary = temporary_beside(folder.resolve())
    try:
        temporary.mkdir()
        yield temporary
        write_text(temporary / PREDICTIONS, predictions)
        files = sorted(
            path for path in (*(temporary / ARRAYS).rglob("*"), *map(temporary.joinpath, SHARED)) if path.is_file()
        )
        checksums = record.get("checksums") or {x.relative_to(temporary).as_posix(): _checksum(x) for x in files}
        sums = {"checksums": checksums, "predictions_checksum": _checksum(temporary / PREDICTIONS)}
        write_json(temporary / RECORD, {**record, "format": FORMAT if BACKBONE in checksums else 1, **sums})
        if folder.exists():  # It is a damaged checkpoint, whose job was done again.
            shutil.rmtree(folder.resolve())
        put_in_place(temporary, folder.resolve())
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def write_checkpoint(
    folder: Path,
    record: dict[str, Any],
    arrays: Arrays,
    predictions: str,
    backbone: Path | None = None,
    people: Path | bytes | None = None,
) -> None:
    """`backbone` is a file of frozen weights, which `arrays` then leave out. `people` is that file or its content."""
    stored = {group: {name.replace("/", "."): x for name, x in values.items()} for group, values in arrays.items()}
    with (
        _appearing_whole(folder, record | {"checksums": None}, predictions) as temporary,
        _plainly_named(temporary / ARRAYS) as target,
    ):
        checkpointer().save(target, stored)
        if folder_bytes(target) <= LARGEST_PACKED:
            _pack(target)
        if backbone:
            link_or_copy(backbone, temporary / BACKBONE)
        if isinstance(people, bytes):
            (temporary / PEOPLE).write_bytes(people)
        elif people:
            link_or_copy(people, temporary / PEOPLE)


def write_scoring(folder: Path, record: dict[str, Any], parent: Path, predictions: str) -> None:
    """A scoring's checkpoint has its parent's weights."""
    with _appearing_whole(folder, record, predictions) as temporary:
        shutil.copytree(parent / ARRAYS, temporary / ARRAYS, copy_function=link_or_copy)
        for name in record["checksums"].keys() & SHARED:
            link_or_copy(parent / name, temporary / name)


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def read_versioned(path: Path, newest: int, required: tuple[str, ...], remedy: str) -> dict[str, Any]:
    """A JSON file that states its format."""
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > newest:
            raise InputError(
                f"{path} has format {content['format']}, and this mijax reads up to format {newest}. Upgrade mijax."
            )
        for key in required:
            content[key]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged or unreadable ({type(error).__name__}: {error}). {remedy}") from None
    return content


class DamagedError(InputError):
    """A stored file cannot be read, as opposed to being of a newer format."""


def read_record(folder: Path) -> dict[str, Any]:
    if not folder.exists():
        raise InputError(f"{folder}: no such checkpoint.")
    if not (folder / RECORD).exists() and not (folder / ARRAYS).exists():
        raise DamagedError(
            f"{folder} is not a checkpoint: it has no {RECORD}. A run's results.csv lists them, under `checkpoint`."
        )
    required = ("state", "cell", "seed", "subject", "data", "split", "history", "best_epoch", "scores", "checksums")
    return read_versioned(folder / RECORD, FORMAT, required, REMEDY)


def read_arrays(folder: Path, record: dict[str, Any]) -> Arrays:
    """Checks the files first: on damaged ones Orbax fails in many ways, or not at all."""
    try:
        for name, checksum in record["checksums"].items():
            if _checksum(folder / name) != checksum:
                raise DamagedError(f"{folder} is damaged: {name} is missing or does not match its checksum. {REMEDY}")
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error}).") from None
    stored = _restored(folder.resolve() / ARRAYS)
    arrays = {
        group: {name.replace(".", "/"): np.asarray(x) for name, x in values.items()} for group, values in stored.items()
    }
    if BACKBONE in record["checksums"]:
        arrays["weights"] |= load_file(folder / BACKBONE)
    return arrays
