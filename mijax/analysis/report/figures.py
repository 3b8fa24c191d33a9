"""The report's figures. Each function returns None where there is nothing to show."""

import dataclasses
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mijax.analysis.results import Results
from mijax.analysis.selection import Selection, length
from mijax.analysis.statistics import bootstrap_interval, least_difference
from mijax.drawing import AROUND_GREY, COLOURS, GREY, MARKERS, panels
from mijax.metrics import cohen_kappa
from mijax.ranges import format_range
from mijax.settings.cell import Cell

MOST_PANELS = 12
# A heat map's colours reach so many points, and so many significant differences, to each side of the mean at least.
LEAST_REACH, NOISE_REACH = 5.0, 3.0


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    figure: Figure


def mean_and_subjects(axes: Any, x: float, scores: np.ndarray, colour: str, spread: float, marker: str = "o") -> None:
    """The mean with its interval, and each subject beside it."""
    offsets = np.linspace(-spread, spread, len(scores)) if len(scores) > 1 else np.zeros(1)
    axes.plot(x + offsets, 100 * scores, ".", color=colour, alpha=0.45, markersize=6, markeredgewidth=0)
    axes.vlines(x, *(100 * bound for bound in bootstrap_interval(scores)), color=colour, linewidth=1.8)
    axes.plot(x, 100 * scores.mean(), marker, color=colour, markersize=5)


def chance_line(axes: Any, results: Results) -> None:
    axes.axhline(100 / len(results.data["classes"]), color=GREY, linestyle=":", linewidth=1)


def along_the_trial(results: Results, selection: Selection) -> Plot | None:
    series = [results.along("segment", best) for best in selection.best_per("method")]
    if max(map(len, series)) < 2:
        return None
    segments = sorted({(-length(cell), cell.segment) for cells in series for cell in cells})
    lengths = sorted({negative for negative, _ in segments})
    place = {segment: number + 0.5 * lengths.index(negative) for number, (negative, segment) in enumerate(segments)}
    figure = Figure((6.8, 3.6))
    axes = figure.subplots()
    for number, cells in enumerate(series):
        colour, shift = COLOURS[number % len(COLOURS)], (number - (len(series) - 1) / 2) * 0.8 / len(series)
        marker = MARKERS[number % len(MARKERS)]
        for negative in lengths:
            alike = sorted((cell for cell in cells if length(cell) == -negative), key=lambda cell: cell.segment)
            means = [100 * results.scores(cell).mean() for cell in alike]
            axes.plot([place[cell.segment] + shift for cell in alike], means, color=colour, linewidth=1)
        for cell in cells:
            mean_and_subjects(
                axes, place[cell.segment] + shift, results.scores(cell), colour, 0.25 / len(series), marker
            )
        axes.plot([], [], f"{marker}-", color=colour, label=results.label(cells[0], without=["segment"]))
    chance_line(axes, results)
    axes.set_xticks(list(place.values()), list(map(format_range, place)), rotation=45 if len(place) > 12 else 0)
    axes.set(xlabel="Segment (s after the cue)", ylabel=f"Test {results.measure} (%)")
    figure.legend(loc="outside upper right", ncols=2)
    caption = (
        f"{results.measure.capitalize()} along the trial, with segments of one length joined. Bars: 95% bootstrap "
        "intervals of the mean. Small points: subjects. Dotted: guessing."
    )
    return Plot("segments", caption, figure)


def window_by_overlap(results: Results, selection: Selection) -> Plot | None:
    shapes = Counter(method for method, _, _ in {(c.method, c.window, c.overlap) for c in results.comparable})
    swept = [cell for cell in results.comparable if shapes[cell.method] > 1]
    if not swept:
        return None
    best = selection.best_of(swept)
    spectral = [cell for cell in swept if cell.method == best.method]
    windows = sorted({cell.window or 0 for cell in spectral})
    overlaps = sorted({cell.overlap or 0.0 for cell in spectral})
    segments = list(dict.fromkeys(cell.segment for cell in spectral))

    def mean(**settings: Any) -> float:
        return 100 * selection.means.get(dataclasses.replace(best, **settings), np.nan)

    grids = np.array([[[mean(segment=s, window=w, overlap=o) for o in overlaps] for w in windows] for s in segments])
    noise, middle = 100 * least_difference(np.array([results.scores(cell) for cell in spectral])), np.nanmean(grids)
    reach = np.nanmax([LEAST_REACH, NOISE_REACH * noise, *np.abs(grids - middle).flat])
    low, high = middle - reach, middle + reach
    size = (max(1.9, 0.45 * len(overlaps)), 0.6 + 0.32 * len(windows))
    figure, axes = panels(len(segments), 3, size, sharey=True)
    for panel, segment, grid in zip(axes, segments, grids, strict=True):
        image = panel.imshow(grid, vmin=low, vmax=high, aspect="auto", cmap=AROUND_GREY)
        for (row, column), value in np.ndenumerate(grid):
            if not np.isnan(value):
                colour = "black" if value > middle + 0.1 * reach else "white"
                panel.text(column, row, f"{value:.1f}", ha="center", va="center", color=colour, fontsize=8)
        panel.set_xticks(range(len(overlaps)), [f"{overlap:g}" for overlap in overlaps])
        panel.set_yticks(range(len(windows)), list(map(str, windows)))
        panel.set_title(f"{format_range(segment)} s")
    figure.supxlabel("Overlap", fontsize=9)
    figure.supylabel("Window (samples)", fontsize=9)
    figure.colorbar(image, ax=axes, label=f"Test {results.measure} (%)", shrink=0.8)
    setting = results.label(best, without=["segment", "window", "overlap"])
    caption = (
        f"Mean {results.measure} by STFT window and overlap, for each segment ({setting}). Grey is the mean of all."
    )
    if not np.isnan(noise):
        caption += (
            f" Differences below {noise:.1f} points are within the noise between subjects (paired t test, uncorrected)."
        )
    return Plot("window-overlap", caption, figure)


def methods(results: Results, selection: Selection) -> Plot | None:
    cells = selection.best_per("method")
    if len(cells) < 2:
        return None
    figure = Figure((2.0 + min(1.2, 7 / len(cells)) * len(cells), 3.2))
    axes = figure.subplots()
    axes.plot(100 * np.array([results.scores(cell) for cell in cells]), color=GREY, alpha=0.3, linewidth=0.7)
    for number, cell in enumerate(cells):
        mean_and_subjects(axes, number, results.scores(cell), COLOURS[number % len(COLOURS)], 0)
    chance_line(axes, results)
    axes.set_xticks(range(len(cells)), [re.sub(", |(?<=stockwell-)", "\n", results.label(cell)) for cell in cells])
    axes.set(xlim=(-0.5, len(cells) - 0.5), ylabel=f"Test {results.measure} (%)")
    return Plot("methods", "Each method at its best setting. Grey lines join the scores of one subject.", figure)


def _curves(results: Results, cell: Cell, score: str) -> np.ndarray:
    """(job, epoch), with NaN after a job stopped."""
    histories = [record["history"] for record in results.jobs(cell)]
    curves = np.full((len(histories), max(map(len, histories))), np.nan)
    for curve, history in zip(curves, histories, strict=True):
        curve[: len(history)] = [row[score] for row in history]
    return curves


def training_curves(results: Results, selection: Selection) -> Plot | None:
    trained = [cell for cell in results.comparable if all(results.cell_of(job).epochs for job in results.jobs(cell))]
    if not trained:
        return None
    cell = selection.best_of(trained)
    figure, axes = panels(2, 2, (3.1, 2.3))
    accuracy = "Balanced accuracy (%)" if any(job.get("weighted") for job in results.jobs(cell)) else "Accuracy (%)"
    for panel, score, factor, label in zip(
        axes, ("loss", "accuracy"), (1, 100), ("Cross-entropy", accuracy), strict=True
    ):
        for prefix, colour, name in (("", COLOURS[0], "training (with dropout)"), ("val_", COLOURS[1], "validation")):
            curves = factor * _curves(results, cell, prefix + score)
            epochs = np.arange(curves.shape[1]) + 1
            panel.plot(epochs, curves[:30].T, color=colour, alpha=0.18, linewidth=0.6)
            panel.plot(epochs, np.nanmean(curves, 0), "s--" if prefix else "o-", color=colour, label=name, markersize=3)
        panel.set(xlabel="Epoch", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    caption = f"Training by epoch ({results.label(cell)}). Thin: single jobs. Thick: the mean of those still training."
    return Plot("learning-curves", caption, figure)


def confusion(results: Results, selection: Selection) -> Plot:
    cells, classes = selection.best_per("method")[:MOST_PANELS], results.data["classes"]
    side = 1.6 + 0.45 * len(classes)
    figure, axes = panels(len(cells), 3, (side + 0.3, side - 0.3))
    for panel, cell in zip(axes, cells, strict=True):
        counts = np.sum([record["scores"]["confusion"] for record in results.jobs(cell)], 0)
        shares, kappa = counts / np.maximum(counts.sum(1, keepdims=True), 1), cohen_kappa(counts)
        panel.imshow(shares, vmin=0, vmax=1, cmap="Blues")
        for (row, column), share in np.ndenumerate(shares):
            text, colour = f"{100 * share:.1f}%\n{counts[row, column]:,}", "white" if share > 0.55 else "black"
            panel.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
        panel.set_xticks(range(len(classes)), [name[:20] for name in classes])
        panel.set_yticks(range(len(classes)), [name[:20] for name in classes])
        title = results.label(cell) + ("" if kappa is None else f"\nkappa {kappa:.3f}")
        panel.set(xlabel="Predicted", ylabel="True", title=title)
    return Plot(
        "confusion", "Test trials of all subjects and seeds, pooled: share of the true class, and count.", figure
    )
