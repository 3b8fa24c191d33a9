"""The answer with which the report opens."""

from mijax.analysis.report.typesetting import percent
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection, length
from mijax.analysis.statistics import bootstrap_interval, chance_threshold
from mijax.ranges import format_range
from mijax.text import counted

WHOM = {
    "none": "on people the model never saw",
    "unlabelled": "on people whose labels the model never saw, each aligned on their own unlabelled trials",
    "labelled": "on held-out trials of the very person it was trained on",
}


def answer(results: Results, selection: Selection) -> list[str]:
    best, scores = selection.best, results.scores(selection.best)
    label, rivals = results.label(best), len(selection.others.rivals)
    method = "" if len(results.methods) > 1 else f" of {best.method}"
    opening = f"The best of {rivals + 1} settings{method} is {label}, with" if rivals else f"{label} reaches"
    sentences = [f"{opening} {percent(scores.mean())}% accuracy {WHOM[results.access(best)]}."]
    trials = results.test_trials(best)
    thresholds = [chance_threshold(trials[s], len(results.data["classes"])) for s in results.compared_subjects]
    above = sum(score >= threshold - 1e-12 for score, threshold in zip(scores, thresholds, strict=True))
    low, high = bootstrap_interval(scores)
    interval = (
        f"The 95% interval is {percent(low)} to {percent(high)}%" if len(scores) > 1 else "There is no interval yet"
    )
    sentences.append(f"{interval}, and {above} of {counted(len(scores), 'subject')} scored above chance.")
    if not rivals:
        return sentences
    sentences.append(
        "Picking the winner by test accuracy is optimistic. Letting each fold's validation trials pick the setting "
        f"gives {percent(selection.chosen_scores.mean())}%, which is the figure to expect for "
        f"{'new trials' if results.access(best) == 'labelled' else 'a new person'}."
    )
    if selection.others.powerless:
        sentences.append(
            f"There are too few subjects ({len(scores)}) for any of {counted(rivals, 'comparison')} to reach "
            "significance, so the ranking of the settings is only descriptive."
        )
    else:
        beaten = rivals - len(selection.others.not_worse)
        sentences.append(f"The winner is significantly better than {beaten} of the {counted(rivals, 'other setting')}.")
    if len({length(cell) for cell in results.comparable}) > 1:
        sentences.append(_shortest_segment(selection))
    return sentences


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
