"""Several runs' scores, sorted into data sets and into entries that can be compared."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mijax.analysis.results import Results, adaptation_of
from mijax.analysis.selection import ValidationChoice
from mijax.errors import InputError
from mijax.files import absolute
from mijax.settings.cell import CROSS_DATASET, Cell
from mijax.storage.directory import RunDirectory


@dataclass(frozen=True)
class Entry:
    """One method of one run under one protocol and adaptation. Each fold's validation trials choose its setting.

    Attributes:
        name: Entries of one name stand for the same method on different data sets.
        scores, trials: Each subject's score, and the number of trials behind it.
    """

    name: str
    run: str
    access: str
    settings: int
    scores: dict[str, float]
    trials: Counter[str]

    def paired_with(self, other: "Entry") -> tuple[np.ndarray, np.ndarray]:
        shared = [subject for subject in self.scores if subject in other.scores]
        return np.array([self.scores[x] for x in shared]), np.array([other.scores[x] for x in shared])


@dataclass
class DataSet:
    name: str
    runs: dict[str, Results] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)

    @property
    def measure(self) -> str:
        return "balanced accuracy" if any(results.unequal for results in self.runs.values()) else "accuracy"


def _same_people(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Other channels or sessions change the digest, so a set is also known by its name. Made-up data has none."""
    if first["digest"] == second["digest"]:
        return True
    names = [
        None if x["simulated"] or x["source"] == "arrays" else x["dataset"] or x["source"] for x in (first, second)
    ]
    shared = set(first["subjects"]) & set(second["subjects"])
    return bool(names[0] and names[0] == names[1] and shared and first["classes"] == second["classes"])


def _unique(names: Sequence[str]) -> list[str]:
    return [f"{name} ({names[: n + 1].count(name)})" if names.count(name) > 1 else name for n, name in enumerate(names)]


def _run_names(paths: Sequence[Path]) -> list[str]:
    names = [absolute(path).name for path in paths]
    return [str(path) if names.count(name) > 1 else name for path, name in zip(paths, names, strict=True)]


def _entry_name(results: Results, cell: Cell) -> str:
    protocols = {"loso": "", CROSS_DATASET: "trained on other data"}
    adaptation = adaptation_of(cell) if cell.adapt != "none" else "aligned" if cell.align else ""
    shuffled = "shuffled labels" if results.manifest["study"].get("shuffle_labels") else ""
    return ", ".join(filter(None, [cell.method, protocols.get(cell.protocol, cell.protocol), adaptation, shuffled]))


def _entries(run: str, results: Results) -> list[Entry]:
    groups: dict[str, list[Cell]] = {}
    for cell in results.scored:
        groups.setdefault(_entry_name(results, cell), []).append(cell)
    entries = []
    for name, cells in groups.items():
        folds = max((results.by_fold(cell).keys() for cell in cells), key=len)
        cells = [cell for cell in cells if results.by_fold(cell).keys() == folds]
        scores = ValidationChoice(results, cells).scores
        entries.append(Entry(name, run, results.access(cells[0]), len(cells), scores, results.test_trials(cells[0])))
    return entries


def data_sets(paths: Sequence[Path]) -> list[DataSet]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A run is named twice. Give each once.")
    found: list[DataSet] = []
    for run, path in zip(_run_names(paths), paths, strict=True):
        results = Results(RunDirectory(path))
        if not results.scored:
            raise InputError(f"{path} has no test score yet. Let its study go on, or leave it out.")
        home = next((x for x in found if any(_same_people(results.data, y.data) for y in x.runs.values())), None)
        if home is None:
            found.append(home := DataSet(results.data["dataset"] or PurePath(results.data["source"]).name or run))
        home.runs[run] = results
    for data_set, name in zip(found, _unique([x.name for x in found]), strict=True):
        for results in data_set.runs.values():  # Paired scores must be of one kind.
            results.unequal = data_set.measure != "accuracy"
        entries = [entry for run, results in data_set.runs.items() for entry in _entries(run, results)]
        counts = Counter(entry.name for entry in entries)
        data_set.name = name
        data_set.entries = {x.name if counts[x.name] == 1 else f"{x.name} ({x.run})": x for x in entries}
    return found
