"""The answer with which the report opens."""

import numpy as np

from mijax.analysis.questions.permutations import Null
from mijax.analysis.report import choice
from mijax.analysis.report.robustness import null_sentence, seed_sentences
from mijax.analysis.report.typesetting import percent
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection, length
from mijax.analysis.statistics import bootstrap_interval
from mijax.ranges import format_range
from mijax.settings.cell import AMOUNTS, CROSS_DATASET, Cell
from mijax.settings.study import BY_DATA_SET
from mijax.trials.balance import clearly_unequal

WHOM = {
    "none": "on people the model never saw",
    "unlabelled": "on people whose labels the model never saw, each aligned on their own unlabelled trials",
    "labelled": "on held-out trials of the very person it was trained on",
}


def _whom(results: Results, cell: Cell) -> str:
    whom = "on the later trials of new people" if cell.adapt == "finetune" else WHOM[results.access(cell)]
    whom = whom if cell.align else whom.replace("each aligned on", "each cleaned by an ICA of")
    return whom + ", in another data set than it was trained on" * (cell.protocol in (CROSS_DATASET, BY_DATA_SET))


def _unequal_classes(results: Results, cell: Cell) -> str:
    counts = np.sum(list(results.class_counts(cell).values()), 0)
    sizes = ", ".join(f"{count:,} {name}" for count, name in zip(counts, results.data["classes"], strict=True))
    where = "" if clearly_unequal(counts) else " in some subjects"
    return (
        f"The classes are unequal{where} (tested: {sizes}), so scores are balanced accuracies: the mean share of hits "
        f"within each class, in which guessing gets {100 / len(counts):.3g}%."
    )


def _subject_of_the_answer(results: Results, selection: Selection) -> str:
    count, best = choice.candidates(results), selection.best
    if count == 1:
        cell = next(iter(selection.times_chosen())) if results.nested else best
        return results.title(cell) if results.manifest.get("steps") else results.label(cell, without=AMOUNTS)
    judge = "a nested choice" if results.nested else "each fold's validation trials choosing"
    method = "the chosen model" if len(results.methods) > 1 else results.methods[0]
    return f"With {judge} among {count:,} settings, {method}"


def answer(results: Results, selection: Selection, null: Null | None = None) -> list[str]:
    """It leads with the score of the settings that were chosen without the test trials, which is the one to quote."""
    best, scores, rivals = selection.best, selection.chosen_scores, len(selection.others.rivals)
    opening = _subject_of_the_answer(results, selection)
    sentences = [f"{opening} reaches {percent(scores.mean())}% {results.measure} {_whom(results, best)}."]
    if results.unequal:
        sentences.append(_unequal_classes(results, best))
    thresholds = selection.chance_thresholds()
    above = sum(x >= thresholds[name] - 1e-12 for name, x in zip(results.compared_subjects, scores, strict=True))
    low, high = bootstrap_interval(scores)
    sentences.append(
        f"The 95% interval is {percent(low)} to {percent(high)}%, and {above or 'none'} of the {len(scores):,} "
        "subjects scored above chance."
        if len(scores) > 1
        else f"That is {'' if above else 'not '}above chance. One subject gives no interval."
    )
    sentences += [*([null_sentence(null)] if null else []), *seed_sentences(results, selection)]
    if results.nested and choice.candidates(results) > 1:
        sentences += choice.opening(results, selection)
    if not rivals:
        return sentences
    sentences.append(
        f"By test score, the winner is {results.title(best)}, with {percent(selection.means[best])}%. That figure is "
        "optimistic, since the same scores picked it."
    )
    if selection.others.powerless:
        comparisons = "the comparison" if rivals == 1 else f"any of the {rivals:,} comparisons"
        sentences.append(
            f"There are too few subjects ({len(scores)}) for {comparisons} to reach "
            "significance, so the ranking of the settings is only descriptive."
        )
    else:
        sentences.append(_lead(rivals - len(selection.others.not_worse), rivals))
    if len({length(cell) for cell in results.comparable}) > 1:
        sentences.append(_shortest_segment(selection))
    return sentences


def _lead(beaten: int, rivals: int) -> str:
    if rivals == 1:
        return f"The winner is {'' if beaten else 'not '}significantly better than the other setting."
    others = f"the {'two' if rivals == 2 else f'{rivals:,}'} other settings"
    if not beaten:
        return f"The winner is not significantly better than {'either' if rivals == 2 else 'any'} of {others}."
    return f"The winner is significantly better than {'each' if beaten == rivals else beaten} of {others}."


def _shortest_segment(selection: Selection) -> str:
    if selection.segments.powerless:
        least = min(map(length, selection.means))
        cell = selection.best_of([cell for cell in selection.means if length(cell) == least])
        named = f"{format_range(cell.segment)} s ({percent(selection.means[cell])}%)"
        return f"With so few subjects no segment can be significantly worse. The best of the shortest is {named}."
    cell = selection.shortest_not_worse()
    named = f"{format_range(cell.segment)} s ({percent(selection.means[cell])}%)"
    caveat = "" if cell == selection.best else " That does not show it to be as good."
    return f"The shortest segment that is not significantly worse than the best is {named}.{caveat}"
