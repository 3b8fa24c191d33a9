"""The report's sentences: the answer, and the methods paragraph."""

from collections.abc import Iterable
from typing import Any

from mijax.analysis.results import Results
from mijax.analysis.selection import Selection, length
from mijax.analysis.statistics import RESAMPLES, bootstrap_interval, chance_threshold
from mijax.analysis.table import percent
from mijax.methods import METHODS
from mijax.ranges import format_range
from mijax.study.folds import VALIDATION_SHARE
from mijax.text import counted


def answer(results: Results, selection: Selection) -> list[str]:
    best, scores = selection.best, results.scores(selection.best)
    label, rivals = results.label(best), len(selection.others.rivals)
    method = "" if "method" in results.varying else f" of {best.method}"
    opening = f"The best of {rivals + 1} settings{method} is {label}, with" if rivals else f"{label} reaches"
    sentences = [f"{opening} {percent(scores.mean())}% accuracy on people the model never saw."]
    trials = {record["subject"]: record["scores"]["n_test"] for record in results.jobs(best)}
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
        f"gives {percent(selection.chosen_scores.mean())}%, which is the figure to expect for a new person."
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


def _listed(values: Iterable[Any], last: str = "or") -> str:
    words = list(dict.fromkeys(map(str, values)))
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def methods_paragraph(results: Results) -> str:
    data, study, cells = results.data, results.manifest["study"], results.cells
    columns = [cell.columns() for cell in cells]

    def values(name: str) -> str:
        return _listed(row[name] for row in columns if row[name] is not None)

    sentences = [
        f"We analysed {data['n_trials']:,} {'simulated ' if data['simulated'] else ''}trials "
        f"({_listed(data['classes'], 'and')}) of {counted(len(data['subjects']), 'subject')}, on "
        f"{_listed(data['channels'], 'and')} at {data['sfreq']:g} Hz, in segments of {values('segment')} s "
        "after the cue.",
        *(f"{counted(count, 'trial')} had been left out ({reason})." for reason, count in data["dropped"].items()),
        "The labels were shuffled within sessions, as a control." if study.get("shuffle_labels") else "",
        *dict.fromkeys(METHODS[cell.method].describe(cell, data["sfreq"]) for cell in cells if cell.method in METHODS),
        f"STFT windows had {values('window')} samples and an overlap of {values('overlap')}."
        if values("window")
        else "",
        f"Feature scaling ({values('scaling')}) was fitted on training trials alone.",
        "Each subject was left out in turn"
        + (f" and scored on sessions {_listed(study['test_sessions'], 'and')}." if study.get("test_sessions") else "."),
        f"Of every other subject's trials, {VALIDATION_SHARE:.0%}, stratified by class, were held out for validation.",
    ]
    if values("epochs"):
        sizes = _listed(
            sorted({r["batch"] for r in results.records if r["cell"]["epochs"] and r["subject"] is not None})
        )
        sentences.append(
            f"Networks minimised cross-entropy with {values('optimizer')} (learning rate {values('learning_rate')}, "
            f"precision {values('precision')}) in {values('batching')} batches"
            f"{f' of {sizes} trials' if sizes else ''}, "
            f"for up to {values('epochs')} epochs with a patience of {values('patience')}. The epoch with the best "
            "validation accuracy was kept."
        )
    seeds = len(study.get("seeds", [0]))
    sentences.append(
        f"{f'Scores were averaged over {seeds} seeds within each subject' if seeds > 1 else 'One seed was run'}. "
        f"Intervals are percentile bootstraps over subjects ({RESAMPLES:,} resamples)."
    )
    if len(cells) > 1:
        sentences.append("Settings were compared by two-sided Wilcoxon signed-rank tests with Holm's correction.")
    sentences.append(f"The analysis used mijax {results.manifest['versions']['mijax']}.")
    return " ".join(filter(None, sentences))
