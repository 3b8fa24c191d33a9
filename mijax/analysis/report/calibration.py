"""The report's section on calibration."""

from typing import Any

import numpy as np

from mijax.analysis.calibration import Curve, curves
from mijax.analysis.report.figures import Plot
from mijax.analysis.report.tables import captioned, tested
from mijax.analysis.report.typesetting import Table, mean_and_deviation, percent
from mijax.analysis.results import Results, adaptation_of
from mijax.analysis.statistics import ALPHA, bootstrap_interval, smallest_p
from mijax.drawing import COLOURS, GREY, panels

SERIES = {"align": ("Aligning", "aligned", COLOURS[0], "o"), "finetune": ("Fine-tuning", "fine-tuned", COLOURS[1], "s")}
LEVELS = {"none": (GREY, "--"), "online": (COLOURS[2], "-.")}


def _seconds_per_trial(results: Results) -> float | None:
    return results.manifest["calibration"]["seconds_per_trial"]


def _trials(results: Results, count: int) -> str:
    seconds = _seconds_per_trial(results)
    return f"{count} trials" + (f" (about {count * seconds / 60:.1f} min)" if seconds else "")


def _name(results: Results, curve: Curve) -> str:
    return results.full_label(next(iter(curve.scores)), without=["adapt"])


def findings(results: Results) -> list[str]:
    sentences = []
    for curve in curves(results):
        name, tests = _name(results, curve), curve.against_baseline()
        if curve.baseline and tests:
            gains = [cell for cell, (test, p) in tests.items() if p < ALPHA and test.difference > 0]
            losses = [cell for cell, (test, p) in tests.items() if p < ALPHA and test.difference < 0]
            low, high = (f"{100 * pick(x.difference for x, _ in tests.values()):+.1f}" for pick in (min, max))
            several = f"{len(gains) or 'None'} of the {len(tests)} settings gained significantly"
            several += f", and {len(losses)} lost significantly." if losses else "."
            verdict = (
                (several if len(tests) > 1 else f"That is {'' if gains or losses else 'not '}significant.")
                if smallest_p(curve.subjects, len(tests)) < ALPHA
                else "There are too few subjects for that to reach significance."
            )
            sentences.append(
                f"Calibration changes the {percent(curve.scores[curve.baseline].mean())}% of {name} "
                f"({adaptation_of(curve.baseline)}) by {low if low == high else f'{low} to {high}'} points. {verdict}"
            )
        for adapt, (doing, *_) in SERIES.items():
            if enough := curve.smallest_enough(adapt):
                most = curve.series(adapt)[-1]
                sentences.append(
                    f"{doing} {name}: the fewest trials that are not significantly worse than {most.calibration} "
                    f"({percent(curve.scores[most].mean())}%) are {_trials(results, enough.calibration or 0)}, with "
                    f"{percent(curve.scores[enough].mean())}%."
                )
    if results.set_aside and results.scored:
        sentences.append(f"Every setting is scored on the trials after the first {results.set_aside} of each session.")
    return sentences


def _draw(panel: Any, curve: Curve) -> None:
    """Subjects differ far more than settings do, so each interval is that of the change from the baseline."""
    baseline = curve.scores[curve.baseline] if curve.baseline else np.zeros(curve.subjects)
    for adapt, (colour, style) in LEVELS.items():
        for cell in curve.series(adapt):
            panel.axhline(100 * curve.scores[cell].mean(), color=colour, linestyle=style, label=adaptation_of(cell))
    largest = max(cell.calibration or 0 for cell in curve.scores)
    for side, (adapt, (_, label, colour, marker)) in zip((-1, 1), SERIES.items(), strict=True):
        if cells := curve.series(adapt):
            places = [(cell.calibration or 0) + side * 0.008 * largest for cell in cells]
            bounds = 100 * (
                np.array([bootstrap_interval(curve.scores[cell] - baseline) for cell in cells]) + baseline.mean()
            )
            panel.plot(places, [100 * curve.scores[c].mean() for c in cells], color=colour, marker=marker, label=label)
            panel.vlines(places, *bounds.T, color=colour, linewidth=1)
    panel.set_xticks(sorted({0, *(cell.calibration or 0 for cell in curve.scores)}))
    panel.set(xlim=(0, 1.1 * largest or 1), xlabel="Calibration trials")


def figure(results: Results) -> Plot | None:
    found = curves(results)
    if not found:
        return None
    whole, axes = panels(len(found), 2, (3.2 if found[1:] else 4.2, 2.4), sharey=True)
    minutes = (_seconds_per_trial(results) or 0) / 60
    for place, (panel, curve) in enumerate(zip(axes, found, strict=True)):
        _draw(panel, curve)
        panel.set(title=_name(results, curve), ylabel="" if place % 2 else f"Test {results.measure} (%)")
        if minutes:
            panel.secondary_xaxis("top", (lambda x: x * minutes, lambda x: x / minutes)).set_xlabel("Minutes")
    whole.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4 if found[1:] else 2)
    caption = (
        f"Mean {results.measure} over subjects against the number of calibration trials in each session. Bars: 95% "
        f"bootstrap intervals of {'the change from the dashed line' if found[0].baseline else 'the mean'}."
        + (" Minutes follow from the median time between two cues." if minutes else "")
    )
    return Plot("calibration", caption, whole)


def table(results: Results) -> Table:
    rows: list[list] = []
    for curve in curves(results):
        tests = curve.against_baseline()
        for cell, scores in curve.scores.items():
            facts = [_name(results, curve), adaptation_of(cell), results.access(cell), mean_and_deviation(scores)]
            rows.append([*facts, *(tested(*tests[cell]) if cell in tests else [""] * 4)])
    of_tests = ["gain, points", "effect size", "p", "Holm's p"]
    header = ["setting", "adaptation", "access", f"{results.measure} ± SD", *of_tests]
    caption = (
        f"Test {results.measure} in % on the trials after the first {results.set_aside} of each session. Each "
        "adaptation is tested against --adapt none, if that was run: paired Wilcoxon signed-rank tests over subjects, "
        "two-sided, corrected within each method. Of a method's settings, the best by validation is shown."
    )
    return Table("calibration", captioned(results, caption), header, rows)
