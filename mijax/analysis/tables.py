"""The report's tables."""

import numpy as np

from mijax.analysis import published
from mijax.analysis.results import Results
from mijax.analysis.selection import Family, Selection
from mijax.analysis.statistics import bootstrap_interval, chance_threshold
from mijax.analysis.table import Number, Table, mean_and_deviation, number, percent
from mijax.methods.recipe import Cell
from mijax.ranges import format_range
from mijax.study.records import AUDIT_COLUMN


def _caption(results: Results, text: str) -> str:
    simulated = " Simulated data." if results.data["simulated"] else ""
    shuffled = " Shuffled labels." if results.manifest["study"].get("shuffle_labels") else ""
    return f"{text}{simulated}{shuffled}"


def _accuracy_caption(results: Results) -> str:
    access = " and ".join(sorted({record["access"] for record in results.records}))
    return f"Test accuracy in %, leaving one subject out (access to the test subject: {access})."


def _interval(scores: np.ndarray) -> str:
    return " to ".join(str(percent(bound)) for bound in bootstrap_interval(scores))


def _p(value: float) -> Number:
    return Number(f"{value:.3f}" if value >= 0.001 else f"{value:.1e}")


def accuracy_by_setting(results: Results) -> Table:
    rows = [
        [results.label(cell), *map(percent, results.by_subject(cell)), mean_and_deviation(results.scores(cell))]
        for cell in results.scored
    ]
    caption = _caption(results, _accuracy_caption(results))
    return Table("accuracy-by-setting", caption, ["setting", *results.subjects, "mean ± SD"], rows)


def subject_by_segment(results: Results, selection: Selection) -> Table:
    """The paper's table, at the other settings of the best cell."""
    cells = results.along("segment", selection.best)
    columns = [results.by_subject(cell) for cell in cells]
    trials = {record["subject"]: record["scores"]["n_test"] for cell in cells for record in results.jobs(cell)}
    rows: list[list] = []
    for index, subject in enumerate(results.subjects):
        if subject in trials:
            threshold = chance_threshold(trials[subject], len(results.data["classes"]))
            chance = percent(threshold) if threshold <= 1 else "none"
            rows.append([subject, *(percent(column[index]) for column in columns), trials[subject], chance])
    rows.append(["mean ± SD", *(mean_and_deviation(results.scores(cell)) for cell in cells), "", ""])
    header = ["subject", *(f"{format_range(cell.segment)} s" for cell in cells), "trials", "chance"]
    caption = (
        f"{_accuracy_caption(results)} Setting: {results.label(selection.best, without=['segment'])}. Guessing reaches "
        "the accuracy under 'chance' with a probability of 5% or less (binomial)."
    )
    return Table("subject-by-segment", _caption(results, caption), header, rows)


def summary(results: Results, cells: list[Cell], name: str, caption: str) -> Table:
    rows = []
    for cell in cells:
        scores, kappas = results.scores(cell), results.scores(cell, "kappa")
        kappa, validation = kappas.mean() if len(kappas) else np.nan, results.scores(cell, "val_accuracy").mean()
        row = [mean_and_deviation(scores), _interval(scores), number(kappa, 3), percent(validation), len(scores)]
        rows.append([results.label(cell), *row])
    header = ["setting", "accuracy ± SD", "95% interval", "kappa", "validation", "subjects"]
    return Table(
        name, _caption(results, f"{caption} Accuracies in %; intervals by bootstrap over subjects."), header, rows
    )


def tests(results: Results, selection: Selection, family: Family, name: str, rivals: str) -> Table:
    rows = [
        [results.label(cell), percent(test.difference), number(test.effect, 2), _p(test.p), _p(corrected)]
        for cell, test, corrected in zip(family.rivals, family.comparisons, family.corrected, strict=True)
    ]
    caption = (
        f"The best setting ({results.label(selection.best)}) against {rivals}: paired Wilcoxon signed-rank tests over "
        f"{len(results.compared_subjects)} subjects, two-sided. The effect size is the rank-biserial correlation."
    )
    if family.powerless:
        caption += f" Too few subjects to reach significance: Holm's p cannot fall below {family.floor:.2g}."
    return Table(name, _caption(results, caption), ["against", "lead, points", "effect size", "p", "Holm's p"], rows)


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
        "Test accuracy in % of the grid's winner. Only the choice made in each fold is free of the test subject, "
        "who is among the validation subjects of the other folds."
    )
    return Table("winners", _caption(results, caption), ["chosen by", "setting", "accuracy ± SD", "95% interval"], rows)


def choices(results: Results, selection: Selection) -> Table:
    picks = zip(results.compared_subjects, selection.chosen, selection.chosen_scores, strict=True)
    rows = [[subject, results.label(cell), percent(score)] for subject, cell, score in picks]
    caption = _caption(results, "The setting that each fold's validation trials chose, and its test accuracy in %.")
    return Table("choices", caption, ["test subject", "setting", "accuracy"], rows)


def audit(results: Results) -> Table:
    rows = []
    for cell in results.scored:
        honest, peeking = results.scores(cell).mean(), results.scores(cell, AUDIT_COLUMN).mean()
        rows.append([results.label(cell), percent(honest), percent(peeking), percent(peeking - honest)])
    caption = (
        "Test accuracy in %, by what picked the epoch. Picking on the test subject is not a result; it selects nothing."
    )
    header = ["setting", "validation trials", "test subject", "optimism, points"]
    return Table("selection-audit", _caption(results, caption), header, rows)


def against_published(results: Results, selection: Selection) -> Table | None:
    tfoc = [cell for cell in results.comparable if published.published_accuracy(results, cell)]
    if not tfoc:
        return None
    cells = [cell for cell in results.along("segment", selection.best_of(tfoc)) if cell in tfoc]
    reasons = published.differences(results, cells)
    verdict = f"Not comparable: {'; '.join(reasons)}." if reasons else "The data and the stated protocol match."
    caption = (
        f"Mean accuracy in % beside that published for {published.NAMES[results.data['dataset']]} (Habashi et al., "
        f"arXiv:2507.02510). {verdict} The paper leaves pooling, scaling, validation and its time 0 open."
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
