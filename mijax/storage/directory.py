"""The run directory: its manifest, its locks and its merged tables."""

import contextlib
import csv
import hashlib
import json
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mijax.errors import InputError, RunError
from mijax.files import TEMPORARY_PREFIX, atomic_open, write_json, write_text
from mijax.locks import acquired, is_held
from mijax.planning.jobs import Entry, has_checkpoint, with_parents
from mijax.planning.plan import key_of_jobs
from mijax.storage import records
from mijax.storage.checkpoint import PREDICTIONS, DamagedError, read_record, read_versioned
from mijax.storage.manifest import FORMAT
from mijax.storage.predictions import verified_predictions, with_all_scores
from mijax.storage.presence import STALE_SECONDS, is_present, present
from mijax.storage.records import Record
from mijax.storage.scores import Scores
from mijax.text import counted, csv_text

MANIFEST, LOCKS, STUDY_FILE, BACKBONES, PEOPLE = "run.json", ".locks", "repeat.toml", "backbones", "people"
GUARD_SECONDS = 900.0
ABANDONED_SECONDS = 3600.0  # No write lasts so long, so an older temporary file belongs to nobody.
WHOLE = ("1", "submission")  # These splits have a single part.
HARMLESS = {".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".gitignore", "lost+found", LOCKS}


class PartTakenError(InputError):
    """Another process is doing this very part of this study."""


def job_keys(manifest: dict[str, Any]) -> list[str]:
    return [job["key"] for job in manifest["jobs"]]


def study_key(manifest: dict[str, Any]) -> str:
    """The `Plan.key`. The manifests of earlier releases have none, and it then follows from their jobs."""
    return manifest.get("key") or key_of_jobs(job_keys(manifest))


def unlisted_keys(manifest: dict[str, Any]) -> list[str]:
    """Those of the jobs that keep no checkpoint, as far as they are planned."""
    return manifest.get("unlisted", [])


def part_number(name: str) -> int:
    """Of a part's name, such as shard-3-of-16."""
    return int(name.split("-")[1])


def _guard_of(path: Path) -> FileLock:
    """Each folder has one lock object in a process, so that a thread that holds it never waits for itself."""
    return FileLock(path, is_singleton=True)


class RunDirectory:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._records: dict[str, Record] = {}
        self.scores = Scores(self.path)
        self._guard = _guard_of((self.path / LOCKS / "guard").absolute())

    def checkpoint(self, key: str) -> Path:
        return self.path / records.checkpoint_path(key)

    def snapshot(self, key: str) -> Path:
        return self.path / "unfinished" / f"{key}.npz"

    def begun(self) -> list[str]:
        """The keys of the jobs that have a snapshot."""
        return sorted(path.stem for path in self.path.glob("unfinished/*.npz"))

    def manifest(self) -> dict[str, Any]:
        if not self.path.exists():
            raise InputError(f"{self.path}: no such run directory.")
        if not (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} is not a run directory: it has no {MANIFEST}. Give a study's --out.")
        remedy = "Running the study's command again rewrites it."
        return read_versioned(self.path / MANIFEST, FORMAT, ("kind", "study", "data", "cells", "jobs"), remedy)

    def record(self, key: str) -> Record | None:
        """None while the job is not finished, or if its record or its predictions are damaged."""
        if not has_checkpoint(key):
            return self.scores.get(key)
        if key not in self._records and (self.checkpoint(key) / PREDICTIONS).exists():
            with contextlib.suppress(DamagedError):
                self._records[key] = self.verified_record(key)
        return self._records.get(key)

    def verified_record(self, key: str) -> Record:
        record = read_record(folder := self.checkpoint(key))
        checksum = hashlib.sha256(verified_predictions(folder, record)).hexdigest()
        return with_all_scores(folder, record) | {"predictions_checksum": checksum}

    def require_all_that_is_listed(self, manifest: dict[str, Any]) -> None:
        """Refuses to go on if rebuilding the tables would lose rows that they hold now."""
        listed: set[str] = set()
        with (
            contextlib.suppress(OSError, ValueError, csv.Error),
            (self.path / "results.csv").open(encoding="utf-8", errors="replace", newline="") as file,
        ):
            listed = {row.get("checkpoint", "") for row in csv.DictReader(file)}
        lost = [key for key in job_keys(manifest) if records.checkpoint_path(key) in listed and not self.record(key)]
        try:
            for key in lost[:1]:
                self.verified_record(key)
        except InputError as error:
            raise InputError(
                f"results.csv lists {counted(len(lost), 'job')} whose checkpoints are missing or damaged, so the "
                f"tables and the report were left as they are. The first: {error}"
            ) from None

    def finished(self, manifest: dict[str, Any]) -> list[Record]:
        """Each record gets its cell from the manifest: the study that trained it may have stated fewer options."""
        found = ((job, self.record(job["key"])) for job in manifest["jobs"])
        return [record | {"cell": manifest["cells"][job["cell"]]} for job, record in found if record]

    def is_complete(self, manifest: dict[str, Any]) -> bool:
        self.scores.refresh()
        return not manifest.get("to_come") and all(map(self.record, job_keys(manifest) + unlisted_keys(manifest)))

    def require_usable(self) -> None:
        """Refuses a path that holds anything but a study."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file. Give a new or empty folder.")
        names = {entry.name for entry in self.path.iterdir()} if self.path.exists() else set()
        if MANIFEST in names:
            try:
                self.manifest()
                return
            except DamagedError:
                if LOCKS in names:
                    return
        foreign = sorted(name for name in names - HARMLESS if not name.startswith((TEMPORARY_PREFIX, "._")))
        if foreign:
            raise InputError(
                f"--out {self.path} holds files that are not a mijax study ({', '.join(foreign[:3])}). "
                "Nothing was changed. Give a new or empty folder."
            )

    def guard(self) -> contextlib.AbstractContextManager:
        """Held briefly, by whoever changes the files that all shards share."""
        (self.path / LOCKS).mkdir(parents=True, exist_ok=True)
        try:
            return acquired(self._guard, GUARD_SECONDS)
        except Timeout:
            raise RunError(
                f"Another mijax process has been writing to {self.path} for {GUARD_SECONDS:g} s. If it is suspended, "
                "resume or end it. Then run the same command again."
            ) from None

    @contextlib.contextmanager
    def holding(self, study: str) -> Iterator[None]:
        """The guard, for the study of this key. It raises if another study has taken the folder meanwhile."""
        with self.guard():
            if study_key(self.manifest()) != study:
                raise RunError(
                    f"Another study has been started in {self.path}, and its tables have replaced this one's. "
                    "No job is lost: run the same command again once that has ended."
                )
            yield

    def working_parts(self) -> list[str]:
        """The names of the parts that live processes have claimed, on any machine."""
        notes = (path for path in (self.path / LOCKS).glob("process-of-*") if is_present(path))
        noted = {path.stem.removeprefix("process-of-") for path in notes}
        return sorted(
            noted | {x.name for x in (self.path / LOCKS).glob("shard-*") if x.name not in noted and is_held(x)}
        )

    @contextlib.contextmanager
    def claimed(self, manifest: dict[str, Any], part: int, split: str, jobs: Sequence[Entry]) -> Iterator[str]:
        """Claims this part for as long as the process lives, and yields its name.

        Only other parts of the same study and the same split may run beside it.
        """
        own = f"shard-{part}-of-{split}"
        with contextlib.ExitStack() as stack:
            with self.guard():
                running = self.working_parts()
                foreign = any(not name.endswith(f"-of-{split}") for name in running)
                foreign = foreign or bool(running and study_key(self.manifest()) != study_key(manifest))
                if foreign or own in running:
                    raise (InputError if foreign else PartTakenError)(
                        f"Another mijax process is working in {self.path} ({', '.join(running)}). Wait for it "
                        "or choose another --out. Only different shards of one study can share a folder. "
                        f"A process that was killed on another machine counts for up to {STALE_SECONDS:g} s more."
                    )
                self._activity(own).unlink(missing_ok=True)
                if not running:
                    write_json(self.path / MANIFEST, manifest)
                    if manifest.get("study_file"):
                        write_text(self.path / STUDY_FILE, manifest["study_file"])
                # The claim comes after the manifest, against which whoever sees the claim compares its own.
                stack.enter_context(acquired(FileLock(self.path / LOCKS / own), GUARD_SECONDS))
                stack.enter_context(present(self.path / LOCKS / f"process-of-{own}.json"))
                self._tidy(own, None if split in WHOLE else {job.key for job in with_parents(jobs)})
            yield own

    def advance(self, manifest: dict[str, Any]) -> None:
        """Stores the manifest of a later round, unless another part has come further."""
        with self.holding(study_key(manifest)):
            if manifest["round"] > self.manifest().get("round", 0):
                write_json(self.path / MANIFEST, manifest)

    def _activity(self, part: str) -> Path:
        return self.path / LOCKS / f"jobs-of-{part}.json"

    def note_running(self, part: str, steps: dict[str, int]) -> None:
        """The jobs that a part has in training. The note holds only as long as the part's claim."""
        with contextlib.suppress(OSError):
            write_json(self._activity(part), steps)

    def running(self) -> dict[str, int]:
        """The jobs in training, each with its step."""
        steps: dict[str, int] = {}
        for part in self.working_parts():
            with contextlib.suppress(OSError, ValueError):
                steps |= json.loads(self._activity(part).read_bytes())
        return steps

    def counts(self) -> dict[str, int]:
        """Every job of the study is in one of the four. The number of those in later rounds is an estimate."""
        manifest, running = self.manifest(), self.running()
        counts = {"done": 0, "running": 0, "failed": 0, "left": manifest.get("to_come", 0)}
        for job in [*manifest["jobs"], *({"key": key} for key in unlisted_keys(manifest))]:
            record, begun = self.record(job["key"]), job["key"] in running or job.get("parent") in running
            counts[record["state"] if record else "running" if begun else "left"] += 1
        return counts

    def _tidy(self, part: str, keys: set[str] | None) -> None:
        """Removes what interrupted writes left. Given `keys`, others may be writing, so it takes only this part's."""
        for name in ("checkpoints", "unfinished"):
            (self.path / name).mkdir(exist_ok=True)
        folders = (
            ".",
            "checkpoints",
            "unfinished",
            BACKBONES,
            PEOPLE,
            "features/*",
            "figures",
            "tables",
            "slurm",
            LOCKS,
        )
        for path in [path for folder in folders for path in self.path.glob(f"{folder}/{TEMPORARY_PREFIX}*")]:
            with contextlib.suppress(FileNotFoundError, PermissionError):
                own = keys is None or path.stem.rpartition("-")[2] in keys or path.stem.endswith(part)
                if own or time.time() - path.stat().st_mtime > ABANDONED_SECONDS:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()

    def write_tables(self, manifest: dict[str, Any]) -> None:
        """Merges the finished jobs of the manifest into results.csv, predictions.csv and curves.csv."""
        with self.guard():
            # Where locks do not reach across machines, these tables may replace fuller ones that another part has
            # just written. So they are written again until no job has ended meanwhile.
            written = -1
            while len(finished := self.finished(manifest)) > written:
                self._write_tables(manifest, finished)
                written = len(finished)

    def _write_tables(self, manifest: dict[str, Any], finished: list[Record]) -> None:
        tested = [record for record in finished if record["subject"] is not None]
        columns = records.result_columns(manifest)
        rows = records.csv_rows(records.result_rows(tested, manifest), columns)
        header = csv_text([records.prediction_columns(manifest["data"]["classes"])]).encode()
        # This table comes first: a damaged part stops it before any has been replaced.
        with atomic_open(self.path / PREDICTIONS) as file:
            file.write(header)
            for record in tested:
                file.write(verified_predictions(self.checkpoint(record["key"]), record)[len(header) :])
        write_text(self.path / "results.csv", csv_text([columns]) + rows)
        with atomic_open(self.path / "curves.csv") as file:
            file.write(csv_text([records.CURVE_COLUMNS]).encode())
            for record in finished:
                file.write(records.csv_rows(records.curve_rows(record), records.CURVE_COLUMNS).encode())
