"""Several runs' scores, sorted into data sets and into entries that can be compared."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from mijax.analysis.people import Stated, shared_people
from mijax.analysis.results import Results, adaptation_of
from mijax.analysis.selection import ValidationChoice
from mijax.errors import InputError
from mijax.files import absolute
from mijax.settings.cell import AMOUNTS, CROSS_DATASET, Cell
from mijax.settings.study import ALL, NONE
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
    """`people` has one name for each person, whatever a run calls them. Its keys are a run and a subject."""

    name: str
    runs: dict[str, Results] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    people: dict[tuple[str, str], str] = field(default_factory=dict)

    @property
    def measure(self) -> str:
        return "balanced accuracy" if any(results.unequal for results in self.runs.values()) else "accuracy"


def _unique(names: Sequence[str]) -> list[str]:
    return [f"{name} ({names[: n + 1].count(name)})" if names.count(name) > 1 else name for n, name in enumerate(names)]


def _run_names(paths: Sequence[Path]) -> list[str]:
    names = [absolute(path).name for path in paths]
    return [str(path) if names.count(name) > 1 else name for path, name in zip(paths, names, strict=True)]


def _entry_name(results: Results, cell: Cell) -> str:
    protocols = {"loso": "", CROSS_DATASET: "trained on other data"}
    adaptation = adaptation_of(cell) if cell.adapt != "none" else "aligned" if cell.align else ""
    given = ["ICA" * ("ica" in cell.preparing), "started from a checkpoint" * (cell.start_from != NONE)]
    shuffled = "shuffled labels" if results.manifest["study"].get("shuffle_labels") else ""
    amounts = (f"{name.replace('_', ' ')} {getattr(cell, name)}" for name in AMOUNTS if getattr(cell, name) != ALL)
    method = f"{' or '.join(results.methods)}, nested" if results.nested else cell.method
    return ", ".join(
        filter(None, [method, protocols.get(cell.protocol, cell.protocol), adaptation, *given, *amounts, shuffled])
    )


def _entries(run: str, results: Results, people: dict[tuple[str, str], str]) -> list[Entry]:
    groups: dict[str, list[Cell]] = {}
    for cell in results.scored:
        groups.setdefault(_entry_name(results, cell), []).append(cell)
    entries = []
    for name, cells in groups.items():
        folds = max((results.by_fold(cell).keys() for cell in cells), key=len)
        cells = [cell for cell in cells if results.by_fold(cell).keys() == folds]
        scores = {people[run, subject]: x for subject, x in ValidationChoice(results, cells).scores.items()}
        trials = Counter({people[run, subject]: x for subject, x in results.test_trials(cells[0]).items()})
        entries.append(Entry(name, run, results.access(cells[0]), len(cells), scores, trials))
    return entries


def _grouped(runs: dict[str, Results], stated: Stated) -> tuple[list[DataSet], list[str]]:
    """Runs that share people and their number of classes make a data set, also if only a third run links them."""
    names, cautions = list(runs), []
    subjects = [(run, subject) for run in names for subject in runs[run].data["subjects"]]
    linked, people = DisjointSet(names), DisjointSet(subjects)
    for first, second in itertools.combinations(names, 2):
        shared = shared_people(runs[first].manifest, runs[second].manifest, stated)
        if shared.assumed:
            cautions.append(
                f"The data of {first} and {second} cannot tell who is who. Subjects of equal names are taken to be "
                f"{shared.assumed}"
            )
        if shared.people and len(runs[first].data["classes"]) != len(runs[second].data["classes"]):
            cautions.append(f"{first} and {second} share people but not classes, so a combined test counts them twice.")
        elif shared.people:
            linked.merge(first, second)
            for theirs, ours in shared.people.items():
                people.merge((first, ours), (second, theirs))
    found: dict[str, DataSet] = {}
    for run, results in runs.items():
        name = results.data["dataset"] or PurePath(results.data["source"]).name or run
        found.setdefault(linked[run], DataSet(name)).runs[run] = results
    for data_set in found.values():
        called: dict[tuple[str, str], str] = {}
        for run, subject in (member for member in subjects if member[0] in data_set.runs):
            own = f"{subject} ({run})" if subject in called.values() else subject
            data_set.people[run, subject] = called.setdefault(people[run, subject], own)
    return list(found.values()), cautions


def data_sets(paths: Sequence[Path], stated: Stated = None) -> tuple[list[DataSet], list[str]]:
    """The data sets, and what had to be assumed of who is who."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A run is named twice. Give each once.")
    runs = {run: Results(RunDirectory(path)) for run, path in zip(_run_names(paths), paths, strict=True)}
    for path in (path for path, results in zip(paths, runs.values(), strict=True) if not results.scored):
        raise InputError(f"{path} has no test score yet. Let its study go on, or leave it out.")
    found, cautions = _grouped(runs, stated)
    for data_set, name in zip(found, _unique([x.name for x in found]), strict=True):
        for results in data_set.runs.values():  # Paired scores must be of one kind.
            results.unequal = data_set.measure != "accuracy"
        entries = [entry for run, results in data_set.runs.items() for entry in _entries(run, results, data_set.people)]
        counts = Counter(entry.name for entry in entries)
        data_set.name = name
        data_set.entries = {x.name if counts[x.name] == 1 else f"{x.name} ({x.run})": x for x in entries}
    return found, cautions
