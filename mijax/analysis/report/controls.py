"""What the report says of the controls."""

import numpy as np
from matplotlib.figure import Figure

from mijax.analysis.controls.findings import Finding, findings, subject_scores
from mijax.analysis.controls.running import PERMUTATIONS
from mijax.analysis.controls.stored import NAMES, Controls
from mijax.analysis.report.figures import Plot, chance_line, mean_and_subjects
from mijax.analysis.report.tables import captioned
from mijax.analysis.report.typesetting import Notes, Table, interval, mean_and_deviation, p_value, percent
from mijax.analysis.results import Results
from mijax.analysis.statistics import bootstrap_interval
from mijax.drawing import COLOURS, GREY
from mijax.ranges import format_range
from mijax.settings.cell import Cell

# What was shown, and what to try.
ALARMS = {
    "eyes": (
        "The slow waveform near the eyes alone gives {}, so eye movements may explain part of the result",
        "see whether it holds without frontal channels or slow waves, or with --eog regress or --prepare ica",
    ),
    "visual": (
        "The occipital channels alone give {}, so the sight of the cue may explain part of the result",
        "see whether it holds with --channels motor and a segment that starts a second after the cue",
    ),
    "muscle": (
        "The power above 40 Hz alone gives {}, so muscle activity may explain part of the result",
        "see whether it holds with --bands below 20 Hz and without the channels at the edge of the scalp",
    ),
    "before-cue": (
        "The signal before the cue alone gives {}, so the classes differ before the task begins",
        "check the markers' timing, any filter applied earlier, and whether the next class could be foreseen",
    ),
    "order": (
        "The order of the trials alone, without any signal, gives {}, so drift or expectation may explain part of "
        "the result",
        "record with the classes in a fully random order, and distrust scores within a session most",
    ),
}


class ControlsSection:
    """Beside the study's best cell."""

    def __init__(self, results: Results, controls: Controls, cell: Cell) -> None:
        self.results, self.controls, self.cell = results, controls, cell
        self.findings = findings(results, controls, cell)
        self._decoder = results.balanced_scores(cell)

    def opening(self) -> list[str]:
        sentences = []
        for finding in (finding for finding in self.findings if finding.above_chance):
            shown, remedy = ALARMS[finding.outcome.control]
            score = f"{percent(finding.scores.mean())}% (above chance, p = {p_value(finding.corrected_p)})"
            sentences.append(f"{shown.format(score)}; {remedy}.")
        if self.findings and not sentences:
            names = ", ".join(finding.outcome.control for finding in self.findings)
            sentences.append(f"No control scored significantly above chance ({names}), which rules none of them out.")
        return sentences

    def items(self) -> list[Table | Plot | Notes | None]:
        seen = [f"{finding.outcome.control}: {finding.outcome.sees}" for finding in self.findings]
        notes = Notes([*seen, *not_run(self.controls)])
        return [self._figure(), self._table(), self._by_segment(), notes] if self.findings else [notes]

    def _figure(self) -> Plot:
        figure = Figure((6.8, 3.5))
        axes = figure.subplots()
        mean_and_subjects(axes, 0, self._decoder, COLOURS[0], 0.16)
        for place, finding in enumerate(self.findings, 1):
            mean_and_subjects(axes, place - 0.13, finding.scores, COLOURS[1] if finding.above_chance else GREY, 0.14)
            if rest := finding.remainder:
                axes.vlines(place + 0.2, *(100 * np.array(rest.interval)), color=COLOURS[0], linewidth=1.2)
                axes.plot(place + 0.2, 100 * rest.score, "D", color=COLOURS[0], markerfacecolor="white", markersize=5)
        axes.plot([], [], "o", color=COLOURS[0], label="decoder")
        axes.plot([], [], "D", color=COLOURS[0], markerfacecolor="white", label="decoder, where the control is wrong")
        axes.plot([], [], "o", color=COLOURS[1], label="control, above chance")
        axes.plot([], [], "o", color=GREY, label="control, not shown to be")
        chance_line(axes, self.results)
        names = [f"{finding.outcome.control}\np = {p_value(finding.corrected_p)}" for finding in self.findings]
        axes.set_xticks(range(len(names) + 1), [self.cell.method, *names])
        axes.set(xlim=(-0.5, len(names) + 0.5), ylabel="Test balanced accuracy (%)")
        figure.legend(loc="outside upper center", ncols=2)
        caption = (
            f"The controls beside the best setting ({self.results.label(self.cell)}), on the same folds. A control "
            "above chance shows that the information is there, not that the decoder used it. A decoder that only "
            "copied a control would fall below chance where that control is wrong. Bars: 95% bootstrap intervals over "
            "subjects. Small points: subjects. Dotted: guessing. p: Holm's, against chance."
        )
        return Plot("controls", caption, figure)

    def _table(self) -> Table:
        def row(finding: Finding) -> list:
            rest, scores = finding.remainder, finding.scores
            tests = (p_value(finding.outcome.p), p_value(finding.corrected_p))
            decoder = [rest.trials, percent(rest.score), interval(rest.interval)] if rest else [""] * 3
            return [finding.outcome.control, *_summary(scores), *tests, *decoder]

        header = ["control", "score ± SD", "95% interval", "p", "Holm's p", "trials wrong", "decoder on those"]
        rows = [[f"decoder ({self.cell.method})", *_summary(self._decoder), *[""] * 5], *map(row, self.findings)]
        caption = (
            f"Balanced accuracy in % on {format_range(self.cell.segment)} s. p: one-sided, from {PERMUTATIONS} "
            "permutations of the labels within sessions, with every fold fitted anew. The last three columns leave out "
            "any subject for whom the control is wrong in one class only."
        )
        return Table("controls", captioned(self.results, caption), [*header, "its 95% interval"], rows)

    def _by_segment(self) -> Table | None:
        own = [outcome for outcome in self.controls.outcomes if outcome.protocol == self.cell.protocol]
        means = {(o.control, o.segment): subject_scores(self.controls, o).mean() for o in own}
        segments = list(dict.fromkeys(outcome.segment for outcome in own))
        if len(segments) < 2:
            return None
        names = [name for name in NAMES if name in {outcome.control for outcome in own}]
        rows = [[name, *(percent(means.get((name, segment), np.nan)) for segment in segments)] for name in names]
        caption = captioned(self.results, "The controls' mean balanced accuracy in % on every segment, without tests.")
        return Table("controls-by-segment", caption, ["control", *(f"{segment} s" for segment in segments)], rows)


def _summary(scores: np.ndarray) -> tuple[str, str]:
    return mean_and_deviation(scores), interval(bootstrap_interval(scores))


def not_run(controls: Controls) -> list[str]:
    return [f"{name}: Not run. {reason}" for name, reason in controls.unsupported.items()]
