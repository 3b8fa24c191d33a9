"""Which setting wins, by test and by validation, and which others cannot be told from it."""

import functools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from mijax.analysis.results import Results, confusion
from mijax.analysis.statistics import (
    ALPHA,
    Comparison,
    balanced_chance_threshold,
    chance_threshold,
    compare,
    holm,
    smallest_p,
)
from mijax.settings.cell import Cell
from mijax.storage.records import Record
from mijax.text import natural_key


@dataclass(frozen=True)
class Family:
    """Tests of the best cell against its rivals, corrected together."""

    rivals: list[Cell]
    comparisons: list[Comparison]
    corrected: np.ndarray
    floor: float  # the lowest corrected p that the subjects could give

    @property
    def powerless(self) -> bool:
        return bool(self.rivals) and self.floor >= ALPHA

    @property
    def not_worse(self) -> list[Cell]:
        return [cell for cell, p in zip(self.rivals, self.corrected, strict=True) if p >= ALPHA]


def length(cell: Cell) -> float:
    return round(cell.seconds, 9)


class ValidationChoice:
    """The choice that validation trials make among cells with the same folds.

    Attributes:
        of_folds: For each subject and fold, the cell with the best validation score there, and its test score.
        scores: Each subject's score over those choices.
        overall: The cell with the best mean validation score.
    """

    def __init__(self, results: Results, cells: list[Cell]) -> None:
        jobs = [results.by_fold(cell) for cell in cells]
        tested = sorted(jobs[0], key=lambda fold: (natural_key(fold[0]), natural_key(fold[1])))
        loss, accuracy = (
            np.array(
                [[sum(job["scores"][name] for job in own[fold]) / len(own[fold]) for fold in tested] for own in jobs]
            )
            for name in ("val_loss", "val_accuracy")
        )
        # Fold by fold: within a subject, one fold's validation trials are another's test trials.
        picks = dict(zip(tested, np.lexsort((loss, -accuracy.round(12)), axis=0)[0], strict=True))
        tests = {fold: confusion(jobs[index][fold]) / len(jobs[index][fold]) for fold, index in picks.items()}
        self.of_folds = {fold: (cells[index], results.score([tests[fold]])) for fold, index in picks.items()}
        subjects = dict.fromkeys(subject for subject, _ in tested)
        self.scores = {name: results.score([tests[fold] for fold in tested if fold[0] == name]) for name in subjects}
        self.overall = cells[np.lexsort((loss.mean(1), -accuracy.mean(1).round(12)))[0]]


class Selection:
    """The ranking of a run's comparable cells. After a nested choice there is only one.

    Attributes:
        best: The cell with the highest mean test accuracy; of equals, the shortest.
        segments: Its tests against the best cell of each other segment.
        others: Its tests against every other cell.
        chosen: For each subject and fold, the cell with the best validation score in that fold, and its test accuracy.
        chosen_scores: Each subject's score over those choices. Their mean is the score to quote.
    """

    def __init__(self, results: Results) -> None:
        self.results, cells = results, results.comparable
        self.means = {cell: float(results.scores(cell).mean()) for cell in cells}
        self.best = self.best_of(cells)
        self.segments = self._family(self.best_per("segment"))
        self.methods = self._family(self.best_per("method"))
        self.others = self._family(cells)
        by_validation = ValidationChoice(results, cells)
        self.chosen, self.best_by_validation = by_validation.of_folds, by_validation.overall
        self.chosen_scores = np.array([by_validation.scores[subject] for subject in results.compared_subjects])

    def chosen_jobs(self) -> dict[tuple[str, int], list[Record]]:
        """For each subject and seed, the job of the chosen setting in each fold that tests the subject."""
        found: dict[tuple[str, int], list[Record]] = {}
        by_fold = functools.cache(self.results.by_fold)
        for (subject, fold), (cell, _) in self.chosen.items():
            for record in by_fold(cell)[subject, fold]:
                found.setdefault((subject, record["seed"]), []).append(record)
        return found

    def times_chosen(self) -> Counter[Cell]:
        """The number of folds that took each setting."""
        folds = {job["fold"]: self.results.cell_of(job) for jobs in self.chosen_jobs().values() for job in jobs}
        return Counter(folds.values())

    def chance_thresholds(self) -> dict[str, float]:
        """The score that each subject must reach on the best cell's test trials to be above chance."""
        threshold = balanced_chance_threshold if self.results.unequal else chance_threshold
        return {subject: threshold(counts) for subject, counts in self.results.class_counts(self.best).items()}

    def best_of(self, cells: list[Cell]) -> Cell:
        return max(cells, key=lambda cell: (round(self.means[cell], 12), -length(cell)))

    def best_per(self, setting: str) -> list[Cell]:
        """For each value of a setting, its best cell."""
        groups: dict[object, list[Cell]] = {}
        for cell in self.results.comparable:
            groups.setdefault(getattr(cell, setting), []).append(cell)
        return [self.best_of(cells) for cells in groups.values()]

    def shortest_not_worse(self) -> Cell:
        return min([self.best, *self.segments.not_worse], key=lambda cell: (length(cell), -self.means[cell]))

    def _family(self, cells: list[Cell]) -> Family:
        rivals, best = [cell for cell in cells if cell != self.best], self.results.scores(self.best)
        comparisons = [compare(best, self.results.scores(cell)) for cell in rivals]
        return Family(rivals, comparisons, holm([c.p for c in comparisons]), smallest_p(len(best), len(rivals)))
