"""How a score varies with the seed, and with the amount of training data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mijax.analysis.results import Results, confusion
from mijax.analysis.selection import Selection
from mijax.settings.cell import AMOUNTS, Cell
from mijax.storage.records import Record


@dataclass(frozen=True)
class BySeed:
    """`scores` are shaped (subject, seed), and hold only the subjects that have one under every seed."""

    subjects: list[str]
    seeds: list[int]
    scores: np.ndarray

    @property
    def between_subjects(self) -> float:
        return float(self.scores.mean(1).std(ddof=1)) if self.subjects[1:] else np.nan

    @property
    def between_seeds(self) -> float:
        """The deviation of the mean over subjects, which is how far a study with one seed may be off."""
        return float(self.scores.mean(0).std(ddof=1))

    @property
    def within_a_subject(self) -> float:
        return float(np.sqrt(self.scores.var(1, ddof=1).mean()))


def by_seed(results: Results, jobs: Mapping[tuple[str, int], Sequence[Record]]) -> BySeed | None:
    """`jobs` are those of each subject and seed. It is None without several seeds."""
    seeds = sorted({seed for _, seed in jobs})
    subjects = [subject for subject in results.subjects if all((subject, seed) in jobs for seed in seeds)]
    scores = [[results.score([confusion([job]) for job in jobs[name, seed]]) for seed in seeds] for name in subjects]
    return BySeed(subjects, seeds, np.array(scores)) if seeds[1:] and subjects else None


def jobs_by_seed(results: Results, cell: Cell) -> dict[tuple[str, int], list[Record]]:
    found: dict[tuple[str, int], list[Record]] = {}
    for record in results.jobs(cell):
        found.setdefault((record["subject"], record["seed"]), []).append(record)
    return found


def learning_curves(results: Results, selection: Selection) -> dict[str, list[list[Cell]]]:
    """For each amount that was swept, each method's best setting from the least data to the most."""
    curves = {
        name: [
            sorted(results.along(name, best), key=lambda cell: cell.amounts) for best in selection.best_per("method")
        ]
        for name in AMOUNTS
    }
    return {name: own for name, own in curves.items() if any(cells[1:] for cells in own)}


def mean_amount(results: Results, cell: Cell, name: str) -> float:
    """How many subjects, or trials of each, its jobs really trained and validated on."""
    splits = [job["split"] for job in results.jobs(cell)]
    subjects = np.array([len(split["training"]) for split in splits])
    trials = np.array([sum(split["training"].values()) + sum(split["validation"].values()) for split in splits])
    return float(np.mean(subjects if name == "train_subjects" else trials / subjects))
