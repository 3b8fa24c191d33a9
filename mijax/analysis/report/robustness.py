"""The report's sections on permutations, seeds and the amount of training data."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from mijax.analysis.questions.permutations import Null
from mijax.analysis.questions.spread import BySeed, by_seed, jobs_by_seed, learning_curves, mean_amount
from mijax.analysis.report.figures import Plot, chance_line
from mijax.analysis.report.tables import captioned
from mijax.analysis.report.typesetting import Table, mean_and_deviation, p_value, percent
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.analysis.statistics import bootstrap_interval, compare
from mijax.drawing import COLOURS, GREY, MARKERS, panels
from mijax.settings.cell import AMOUNTS, Cell
from mijax.settings.study import ALL
from mijax.text import counted

AMOUNT_NAMES = dict(zip(AMOUNTS, ("subjects", "trials of each subject"), strict=True))
MOST_NAMED_SUBJECTS = 30


def null_sentence(null: Null) -> str:
    count = len(null.permuted)
    floor = "" if null.as_good else ", the lowest that so many can give"
    return (
        f"With permuted labels the whole study scores {percent(null.permuted.mean())}% on average, and "
        f"{null.as_good or 'none'} of {counted(count, 'permutation')} reached the true labels' score: "
        f"p = {p_value(null.p)}{floor}."
    )


def null_figure(results: Results, null: Null | None) -> Plot | None:
    if null is None:
        return None
    figure, winning = Figure((5.6, 2.8)), null.winning[1:][~np.isnan(null.winning[1:])]
    axes, several = figure.subplots(), len(results.comparable) > 1
    edges = np.histogram_bin_edges(100 * np.append(null.permuted, winning), int(np.clip(len(winning) // 6, 5, 30)))
    axes.hist(100 * null.permuted, edges, color=GREY, label="permuted labels")
    if several:
        axes.hist(100 * winning, edges, histtype="step", color=COLOURS[0], label="their best cell by test score")
    axes.axvline(100 * null.quoted[0], color=COLOURS[1], linewidth=2, label=f"true labels, p = {p_value(null.p)}")
    axes.set(xlabel=f"Test {results.measure} (%)", ylabel="Permutations")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=3, columnspacing=1)
    caption = (
        "The score to quote under labels that were permuted within sessions, with all training and choosing repeated."
    )
    if several:
        caption += f" The best cell by test score averages {percent(winning.mean())}% there, which shows its optimism."
    return Plot("permutations", caption, figure)


def quoted_by_seed(results: Results, selection: Selection) -> BySeed | None:
    return by_seed(results, selection.chosen_jobs())


def seed_sentences(results: Results, selection: Selection) -> list[str]:
    if (spread := quoted_by_seed(results, selection)) is None:
        return []
    subjects = f", and the subjects' scores by {percent(spread.between_subjects)}" if spread.subjects[1:] else ""
    return [f"The means of the {len(spread.seeds)} seeds deviate by {percent(spread.between_seeds)} points{subjects}."]


def seed_table(results: Results, selection: Selection) -> Table:
    spreads = {"the score to quote": quoted_by_seed(results, selection)}
    if results.comparable[1:]:
        spreads |= {results.label(x): by_seed(results, jobs_by_seed(results, x)) for x in selection.best_per("method")}
    rows = [
        [name, *map(percent, (x.scores.mean(), x.between_subjects, x.between_seeds, x.within_a_subject))]
        for name, x in spreads.items()
        if x
    ]
    header = ["setting", results.measure, "between subjects", "between the seeds' means", "between seeds in a subject"]
    return Table("seeds", captioned(results, "Mean in %, and standard deviations in points."), header, rows)


def seed_figure(results: Results, selection: Selection) -> Plot | None:
    if (spread := quoted_by_seed(results, selection)) is None:
        return None
    figure, order = Figure((6.8, 2.8)), np.argsort(spread.scores.mean(1))
    axes, gap = figure.subplots(), max(len(order) // 12, 1)
    axes.plot(np.arange(len(order)), 100 * spread.scores[order], ".", color=COLOURS[0], alpha=0.7, markeredgewidth=0)
    axes.plot([len(order) + gap] * len(spread.seeds), 100 * spread.scores.mean(0), "D", color=COLOURS[1], markersize=3)
    named = {n: spread.subjects[place][:12] for n, place in enumerate(order) if len(order) <= MOST_NAMED_SUBJECTS}
    axes.set_xticks([*named, len(order) + gap], [*named.values(), "mean"], rotation=45 if len(named) > 10 else 0)
    chance_line(axes, results)
    axes.set(xlabel="Subject", ylabel=f"Test {results.measure} (%)")
    return Plot("seeds", "The score to quote, with a point for each seed. Dotted: guessing.", figure)


def _amount(results: Results, cell: Cell, name: str) -> str:
    return f"all ({mean_amount(results, cell, name):.0f})" if getattr(cell, name) == ALL else str(getattr(cell, name))


def amount_figure(results: Results, selection: Selection) -> Plot | None:
    if not (curves := learning_curves(results, selection)):
        return None
    figure, axes = panels(len(curves), 2, (3.1 if len(curves) > 1 else 4.2, 2.5), sharey=True)
    for panel, (name, own) in zip(axes, curves.items(), strict=True):
        for number, cells in enumerate(own):
            colour, scores = COLOURS[number % len(COLOURS)], list(map(results.scores, cells))
            places = [mean_amount(results, cell, name) * 1.02**number for cell in cells]
            style = {"color": colour, "marker": MARKERS[number % len(MARKERS)], "markersize": 4}
            panel.plot(places, [100 * x.mean() for x in scores], **style, label=results.full_label(cells[0], AMOUNTS))
            panel.vlines(places, *100 * np.transpose(list(map(bootstrap_interval, scores))), color=colour, linewidth=1)
        chance_line(panel, results)
        panel.set_xscale("log")
        panel.set_xticks([mean_amount(results, x, name) for x in own[0]], [_amount(results, x, name) for x in own[0]])
        panel.xaxis.set_minor_locator(NullLocator())
        panel.set(xlabel=f"Training {AMOUNT_NAMES[name]}")
    axes[0].set(ylabel=f"Test {results.measure} (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    caption = (
        f"Mean {results.measure} on the same test trials, by the amount of training data. Along each axis, the other "
        "amount is at its largest. Bars: 95% bootstrap intervals over subjects. Dotted: guessing."
    )
    return Plot("training-data", caption, figure)


def amount_table(results: Results, selection: Selection) -> Table:
    rows = []
    for name, own in learning_curves(results, selection).items():
        for cells, cell in ((curve, point) for curve in own for point in curve):
            both = np.array([results.by_subject(cell), results.by_subject(cells[-1])])
            test = compare(*both[:, ~np.isnan(both).any(0)]) if cell != cells[-1] else None
            facts = [results.full_label(cell, AMOUNTS), f"{AMOUNT_NAMES[name]}: {_amount(results, cell, name)}"]
            against = [percent(test.difference), p_value(test.p)] if test else ["", ""]
            rows.append([*facts, mean_and_deviation(results.scores(cell)), *against])
    caption = (
        f"Test {results.measure} in %. Each amount is tested against the largest: paired Wilcoxon signed-rank tests "
        "over subjects, two-sided and not corrected."
    )
    header = ["setting", "trained on", f"{results.measure} ± SD", "against the largest, points", "p"]
    return Table("training-data", captioned(results, caption), header, rows)
