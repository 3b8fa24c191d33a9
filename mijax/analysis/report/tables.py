"""The report's tables."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mijax.analysis import published
from mijax.analysis.report.typesetting import Number, Table, interval, mean_and_deviation, number, p_value, percent
from mijax.analysis.results import Results
from mijax.analysis.selection import Family, Selection
from mijax.analysis.statistics import ALPHA, Comparison, bootstrap_interval, compare, holm, smallest_p
from mijax.analysis.voting import Vote
from mijax.models.backbones.catalogue import RANDOM
from mijax.ranges import format_range
from mijax.settings.cell import CROSS_DATASET, Cell
from mijax.settings.study import BY_DATA_SET
from mijax.storage.records import AUDIT_COLUMN
from mijax.text import counted

PROTOCOLS = {
    "loso": "leaving one subject out",
    "group-kfold": "leaving groups of subjects out",
    BY_DATA_SET: "leaving one data set out",
    "within-kfold": "in k folds within each subject",
    "within-holdout": "on held-out trials within each subject",
    CROSS_DATASET: "trained on another data set",
}


def captioned(results: Results, text: str) -> str:
    simulated = " Simulated data." if results.data["simulated"] else ""
    shuffled = " Shuffled labels." if results.manifest["study"].get("shuffle_labels") else ""
    untrained = f" No pretrained weights in {where}." if (where := with_random_weights(results.cells)) else ""
    return f"{text}{simulated}{shuffled}{untrained}"


def with_random_weights(cells: Sequence[Cell]) -> str:
    pretrained = {cell.method for cell in cells if cell.weights != RANDOM}
    methods = dict.fromkeys(cell.method for cell in cells if cell.weights == RANDOM)
    return ", ".join(f"some settings of {name}" if name in pretrained else name for name in methods)


def _terms(results: Results, cells: list[Cell]) -> str:
    accesses: dict[str, dict[str, None]] = {}
    for cell in cells:
        accesses.setdefault(PROTOCOLS[cell.protocol], {})[results.access(cell)] = None
    return " or ".join(f"{how} (access to the test subject: {' or '.join(own)})" for how, own in accesses.items())


def accuracy_caption(results: Results, cells: list[Cell]) -> str:
    return f"Test {results.measure} in %, {_terms(results, cells)}."


def _interval(scores: np.ndarray) -> str:
    return interval(bootstrap_interval(scores))


def tested(test: Comparison, corrected: float) -> list[Number]:
    """The four columns of a paired test: the difference, the effect size, p and Holm's p."""
    return [percent(test.difference), number(test.effect, 2), p_value(test.p), p_value(corrected)]


def too_few_subjects(floor: float) -> str:
    """Ends a caption if the lowest possible corrected p is not significant."""
    return f" Too few subjects to reach significance: Holm's p cannot fall below {floor:.2g}." if floor >= ALPHA else ""


def accuracy_by_setting(results: Results) -> Table:
    rows = [
        [results.title(cell), *map(percent, results.by_subject(cell)), mean_and_deviation(results.scores(cell))]
        for cell in results.scored
    ]
    caption = captioned(results, accuracy_caption(results, results.scored))
    return Table("accuracy-by-setting", caption, ["setting", *results.subjects, "mean ± SD"], rows)


def subject_by_segment(results: Results, selection: Selection) -> Table:
    """The paper's table, at the other settings of the best cell."""
    cells = results.along("segment", selection.best)
    columns = [results.by_subject(cell) for cell in cells]
    trials, thresholds = results.test_trials(selection.best), selection.chance_thresholds()
    rows: list[list] = []
    for index, subject in enumerate(results.subjects):
        if subject in trials:
            chance = percent(thresholds[subject]) if thresholds[subject] <= 1 else "none"
            rows.append([subject, *(percent(column[index]) for column in columns), trials[subject], chance])
    rows.append(["mean ± SD", *(mean_and_deviation(results.scores(cell)) for cell in cells), "", ""])
    header = ["subject", *(f"{format_range(cell.segment)} s" for cell in cells), "trials", "chance"]
    if results.nested:
        header[1] = results.measure
    setting = results.label(selection.best, without=["segment"])
    caption = (
        f"{accuracy_caption(results, cells)} Setting: {setting}. With that subject's class counts, guessing "
        "reaches the score under 'chance' with a probability of 5% or less."
    )
    return Table("subject-by-segment", captioned(results, caption), header, rows)


def summary(results: Results, cells: list[Cell], name: str, caption: str, votes: Mapping[Cell, Vote | None]) -> Table:
    def row(cell: Cell, label: str, scores: np.ndarray, kappas: np.ndarray, validation: float, aucs: Any = ()) -> list:
        kappa, auc = (number(np.mean(x) if len(x) else np.nan, 3) for x in (kappas, aucs))
        summary = [mean_and_deviation(scores), _interval(scores), kappa, percent(validation), len(scores)]
        return [label, *summary, results.access(cell), auc]

    rows = []
    for cell in cells:
        label, validation = results.label(cell), results.scores(cell, "val_accuracy").mean()
        kappas, aucs = results.scores(cell, "kappa"), results.scores(cell, "auc")
        rows.append(row(cell, label, results.scores(cell), kappas, validation, aucs))
        if vote := votes.get(cell):
            rows.append(row(cell, f"{label}, vote of {vote.seeds} seeds", vote.accuracies, vote.kappas, np.nan))
    header = ["setting", f"{results.measure} ± SD", "95% interval", "kappa", "validation", "subjects", "access", "AUC"]
    voting = " A vote averages the seeds' probabilities." if any(votes.get(cell) for cell in cells) else ""
    caption = f"{caption} Accuracies in %; intervals by bootstrap over subjects.{voting}"
    return Table(name, captioned(results, caption), header, rows)


def ablation(results: Results) -> Table | None:
    """A stage with several cells is represented by the best on validation trials."""
    stages: dict[tuple[str, int], Cell] = {}
    for stage in results.manifest.get("steps", ()):
        if cells := [results.cells[index] for index in stage["cells"] if results.cells[index] in results.scored]:
            stages[stage["name"], len(stages)] = max(
                cells, key=lambda cell: results.scores(cell, "val_accuracy").mean()
            )
    if len(stages) < 2:
        return None
    scores = np.array([results.by_subject(cell) for cell in stages.values()])
    scores = scores[:, ~np.isnan(scores).any(0)]
    if not scores.size:
        return None
    changes = [compare(after, before) for before, after in itertools.pairwise(scores)]
    columns: list[list] = [[""] * 4, *map(tested, changes, holm([change.p for change in changes]))]
    header = ["step", "setting", f"{results.measure} ± SD", "change, points", "effect size", "p", "Holm's p"]
    rows = [
        [name, results.label(cell), mean_and_deviation(own), *test]
        for ((name, _), cell), own, test in zip(stages.items(), scores, columns, strict=True)
    ]
    caption = (
        f"{accuracy_caption(results, list(stages.values()))} Each step against the one before: paired Wilcoxon "
        f"signed-rank tests over {scores.shape[1]} subjects, two-sided."
    )
    caption += too_few_subjects(smallest_p(scores.shape[1], len(changes)))
    return Table("ablation", captioned(results, caption), header, rows)


def rejections(results: Results) -> Table:
    rows = []
    for cell in (cell for cell in results.scored if cell.reject):
        rejected, scored = results.test_trials(cell, "n_rejected"), results.test_trials(cell)
        shares = [f"{rejected[subject]} of {rejected[subject] + scored[subject]}" for subject in results.subjects]
        rows.append([results.label(cell), *shares, percent(rejected.total() / (rejected.total() + scored.total()))])
    caption = "Test trials that passed the amplitude limit and were not scored."
    return Table("rejections", captioned(results, caption), ["setting", *results.subjects, "all, %"], rows)


def tests(results: Results, selection: Selection, family: Family, name: str, rivals: str) -> Table:
    rows = [
        [results.label(cell), *tested(test, corrected)]
        for cell, test, corrected in zip(family.rivals, family.comparisons, family.corrected, strict=True)
    ]
    caption = (
        f"The best setting ({results.label(selection.best)}) against {rivals}: paired Wilcoxon signed-rank tests over "
        f"{len(results.compared_subjects)} subjects, two-sided. The effect size is the rank-biserial correlation. "
        f"Holm's p corrects for the {counted(len(rows), 'comparison')} of this table alone, so the same pair has "
        "another in a table with more or fewer rows."
    )
    caption += too_few_subjects(family.floor)
    return Table(name, captioned(results, caption), ["against", "lead, points", "effect size", "p", "Holm's p"], rows)


def winners(results: Results, selection: Selection) -> Table:
    picks = [
        ("test accuracy (optimistic)", results.label(selection.best), results.scores(selection.best)),
        ("validation, in each fold", "each fold's own", selection.chosen_scores),
        (
            "validation, mean over folds",
            results.label(selection.best_by_validation),
            results.scores(selection.best_by_validation),
        ),
    ]
    rows = [[how, label, mean_and_deviation(scores), _interval(scores)] for how, label, scores in picks]
    caption = (
        f"Test {results.measure} in % of the grid's winner. Only the choice made in each fold is free of its "
        "test trials, which are among the validation trials of other folds."
    )
    return Table(
        "winners",
        captioned(results, caption),
        ["chosen by", "setting", f"{results.measure} ± SD", "95% interval"],
        rows,
    )


def audit(results: Results) -> Table:
    rows = []
    for cell in results.scored:
        # Each job's audit is in the measure by which that job picks its epoch.
        gains = [
            job["scores"][AUDIT_COLUMN] - job["scores"]["balanced_accuracy" if job.get("weighted") else "accuracy"]
            for job in results.jobs(cell)
        ]
        honest = results.scores(cell).mean()
        peeking = honest + np.mean(gains) if results.unequal else results.scores(cell, AUDIT_COLUMN).mean()
        rows.append([results.label(cell), percent(honest), percent(peeking), percent(peeking - honest)])
    caption = (
        f"Test {results.measure} in %, by what picked the epoch. Picking on the test subject is not a result; "
        "it selects nothing."
    )
    header = ["setting", "validation trials", "test subject", "optimism, points"]
    return Table("selection-audit", captioned(results, caption), header, rows)


def against_published(results: Results, selection: Selection) -> Table | None:
    tfoc = [cell for cell in results.comparable if published.published_accuracy(results, cell)]
    if not tfoc:
        return None
    cells = [cell for cell in results.along("segment", published.nearest(results, tfoc)) if cell in tfoc]
    reasons = published.differences(results, cells)
    verdict = f"Not comparable: {'; '.join(reasons)}." if reasons else "The data and the stated protocol match."
    caption = (
        f"Mean {results.measure} in % beside the accuracy published for {published.NAMES[results.data['dataset']]} "
        f"(Habashi et al., arXiv:2507.02510). {verdict} The paper leaves pooling, scaling, validation and its time 0 "
        "open."
    )
    rows = [
        [
            results.label(cell),
            percent(selection.means[cell]),
            number(published.published_accuracy(results, cell) or 0, 2),
        ]
        for cell in cells
    ]
    return Table(
        "published", caption, ["setting", "this study", f"published{' (not comparable)' if reasons else ''}"], rows
    )
