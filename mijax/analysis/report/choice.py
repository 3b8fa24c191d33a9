"""The report's section on how each fold's setting was chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from mijax.analysis.questions.settings import Influence, influences, inner_scores, mean_by_setting, quoted_contest
from mijax.analysis.report.figures import MOST_PANELS, Plot
from mijax.analysis.report.tables import captioned
from mijax.analysis.report.typesetting import Table, percent
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.drawing import COLOURS, GREY, panels
from mijax.settings.cell import CURVE_SETTINGS, OPTION_PREFIX, Cell
from mijax.settings.spans import LOGARITHMIC_RATIO
from mijax.text import counted

FEWEST_FOR_INFLUENCE = 6


def setting_label(results: Results, cell: Cell) -> str:
    return results.label(cell, without=CURVE_SETTINGS)


def candidates(results: Results) -> int:
    return len(quoted_contest(results)["settings"]) if results.nested else len(results.comparable)


def _judge(results: Results) -> str:
    return "other subjects, held out in their turn," if results.nested else "its validation trials"


def choices(results: Results, selection: Selection) -> Table:
    jobs = {(job["subject"], job["fold"]): job for own in selection.chosen_jobs().values() for job in own}
    rows = [
        [
            subject if fold == subject else f"{subject} ({fold})",
            setting_label(results, results.cell_of(jobs[subject, fold])),
            percent(score),
        ]
        for (subject, fold), (_, score) in selection.chosen.items()
    ]
    caption = f"The setting that {_judge(results)} chose for each fold, and its test {results.measure} in %."
    return Table("choices", captioned(results, caption), ["test subject", "setting", results.measure], rows)


def times_chosen(results: Results, selection: Selection) -> Table:
    counts = selection.times_chosen()
    rows = [[setting_label(results, x), n, percent(n / counts.total())] for x, n in counts.most_common()]
    caption = (
        f"How often each setting was chosen. Never chosen: {counted(candidates(results) - len(counts), 'setting')}."
    )
    return Table("times-chosen", captioned(results, caption), ["setting", "folds", "share, %"], rows)


def inner_table(results: Results) -> Table:
    contest = quoted_contest(results)
    rounds = [mean_by_setting(inner_scores(results, contest), number + 1) for number in range(contest["rounds"])]

    def merit(cell: Cell) -> tuple[int, float]:
        return len(own := [means[cell] for means in rounds if cell in means]), sum(own)

    rows = [
        [setting_label(results, cell), *(percent(means.get(cell, np.nan)) for means in rounds)]
        for cell in sorted(rounds[0], key=merit, reverse=True)
    ]
    header = [f"round {number + 1}" for number in range(len(rounds))] if rounds[1:] else ["balanced accuracy"]
    caption = (
        "Mean balanced accuracy in % of the models that made the choice, on the subjects that they left out. They were "
        f"trained without two of {len(contest['groups'])} groups of subjects, so these are no scores to quote."
    )
    if rounds[1:]:
        caption += " After the first round, a setting is scored only for the groups that kept it."
    return Table("inner-scores", captioned(results, caption), ["setting", *header], rows)


def scores_of_all(results: Results, selection: Selection) -> Mapping[Cell, float]:
    """Scores that every setting has, and on the same subjects."""
    return mean_by_setting(inner_scores(results, quoted_contest(results)), 1) if results.nested else selection.means


def ranked_influences(results: Results, selection: Selection) -> list[Influence]:
    scores = scores_of_all(results, selection) if results.nested or results.manifest["study"].get("search") else {}
    return influences(scores) if len(scores) >= FEWEST_FOR_INFLUENCE else []


def name_of(influence: Influence) -> str:
    return influence.name.removeprefix(OPTION_PREFIX).replace("_", " ")


def _draw(panel: Any, influence: Influence) -> None:
    values, scores, levels = influence.values, 100 * influence.scores, influence.levels
    places = np.array(values) if influence.is_range else levels
    scatter = 0 if influence.is_range else np.random.default_rng(0).uniform(-0.15, 0.15, len(places))
    panel.plot(places + scatter, scores, ".", color=GREY, alpha=0.6, markeredgewidth=0)
    groups = [levels == level for level in np.unique(levels)]
    centres, means = [np.median(places[own]) for own in groups], [scores[own].mean() for own in groups]
    panel.plot(centres, means, "o-" if isinstance(values[0], int | float) else "o", color=COLOURS[0])
    if not influence.is_range:
        panel.set_xlim(-0.5, len(groups) - 0.5)
        names = [str(values[own.argmax()])[:20] for own in groups]
        panel.set_xticks(centres, names, rotation=45 if sum(map(len, names)) > 20 else 0)
    elif 0 < min(values) <= max(values) / LOGARITHMIC_RATIO:
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    panel.set_title(f"{name_of(influence)}: {influence.share:.0%}")


def what_mattered(results: Results, selection: Selection) -> Plot | None:
    if not (found := ranked_influences(results, selection)[:MOST_PANELS]):
        return None
    figure, axes = panels(len(found), 3, (2.2, 1.9), sharey=True)
    for panel, influence in zip(axes, found, strict=True):
        _draw(panel, influence)
    figure.supylabel("Inner balanced accuracy (%)" if results.nested else f"Test {results.measure} (%)", fontsize=9)
    first = " in the first round" if results.nested and quoted_contest(results)["rounds"] > 1 else ""
    caption = (
        f"Which settings mattered. Each small point is one setting's mean score{first}, and the large ones are means "
        "for each value, or for each third of a range. The titles give the share of the variance between settings that "
        "each explains beyond those before it (ω²)."
    )
    return Plot("what-mattered", caption, figure)


def opening(results: Results, selection: Selection) -> list[str]:
    """What follows the score to quote, after a nested choice."""
    counts = selection.times_chosen()
    ((cell, times),) = counts.most_common(1)
    tied = " shares the first place, and" if list(counts.values()).count(times) > 1 else ""
    where = (
        f" in {times} of {counts.total()} folds"
        if counts.total() > 1 and not results.manifest.get("training_data")
        else ""
    )
    sentences = [f"The setting {setting_label(results, cell)}{tied} was chosen{where}."]
    if found := [own for own in ranked_influences(results, selection)[:3] if own.share >= 0.01]:
        shares = ", ".join(f"{name_of(own)} {own.share:.0%}" for own in found)
        sentences.append(f"The variance between the settings' scores is explained most by: {shares}.")
    return sentences
