"""Saliency beside the class-average features."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from mijax.decoding.scalp_map import draw_scalp, placed
from mijax.drawing import COLOURS, GREY

if TYPE_CHECKING:
    from mijax.decoding.inspection import Saliency

MOST_CHANNELS = 8
EVIDENCE = "Evidence for the true class (logits)"


def draw_saliency(saliency: "Saliency", title: str) -> Figure:
    """A scalp map where positions are known, and below it a row per channel; of many, the most salient."""
    weight = np.abs(saliency.values).reshape(len(saliency.values), -1).sum(1)
    channels, scalp = np.sort(np.argsort(-weight)[:MOST_CHANNELS]), placed(saliency.by_channel())
    over_time, rows = saliency.values.ndim == 3, 1 if saliency.values.ndim == 1 else len(channels)
    columns = 1 + (len(saliency.class_means) if over_time else 1)
    heights = [*([4.2] if scalp else []), 1.7 * rows + 1.3]
    figure = Figure((3.0 * columns + 0.5, sum(heights)))
    *above, below = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    for part in above:
        axes = part.subplots()
        part.colorbar(draw_scalp(axes, scalp), ax=axes, label=EVIDENCE, shrink=0.75)
    grid = below.subplots(rows, columns, squeeze=False, sharex=True, sharey=True if over_time else "col")
    (_draw_bars, _draw_lines, _draw_maps)[saliency.values.ndim - 1](below, grid, saliency, channels)
    figure.suptitle(title, fontsize=10)
    return figure


def _draw_bars(figure: Any, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
    (left, right), names = grid[0], saliency.axes["channel"][channels]
    left.bar(names, saliency.values[channels], color=GREY)
    for number, (name, mean) in enumerate(saliency.class_means.items()):
        right.plot(names, mean[channels], "o", color=COLOURS[number % len(COLOURS)], label=name)
    left.set_title(EVIDENCE)
    right.set_title("Mean power in the band")
    right.legend()


def _draw_maps(figure: Any, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
    axes, limit = saliency.axes, float(np.abs(saliency.values).max()) or 1.0
    top = max(mean.max() for mean in saliency.class_means.values())
    maps = [("Saliency", saliency.values, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit})]
    maps += [
        (f"Mean of {name}", mean, {"cmap": "magma", "vmin": 0, "vmax": top})
        for name, mean in saliency.class_means.items()
    ]
    images = []
    for column, (title, values, colours) in zip(grid.T, maps, strict=True):
        for panel, channel in zip(column, channels, strict=True):
            image = panel.pcolormesh(
                axes["time"], axes["frequency"], values[channel], shading="nearest", rasterized=True, **colours
            )
        images.append(image)
        column[0].set_title(title)
        column[-1].set_xlabel("Frame centre (s after the cue)")
    for panel, channel in zip(grid[:, 0], channels, strict=True):
        panel.set_ylabel(f"{axes['channel'][channel]} (Hz)")
    figure.colorbar(images[0], ax=grid[:, 0], location="bottom", label=EVIDENCE)
    figure.colorbar(images[1], ax=grid[:, 1:], location="bottom", label="Feature, before scaling", aspect=40)


def _draw_lines(figure: Any, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
    spectral = "frequency" in saliency.axes
    rows, x = saliency.axes.values()
    signed = any(mean.min() < 0 for mean in saliency.class_means.values())
    for (left, right), channel in zip(grid, channels, strict=True):
        left.vlines(x, 0, saliency.values[channel], color=GREY, linewidth=min(8, max(120 / len(x), 0.5)))
        left.set_ylabel(rows[channel])
        for number, (name, mean) in enumerate(saliency.class_means.items()):
            style = {"marker": "."} if spectral else {"linewidth": 0.6}
            right.plot(x, mean[channel], color=COLOURS[number % len(COLOURS)], label=name, **style)
    grid[0, 0].set_title(EVIDENCE)
    grid[0, 1].set_title("Mean feature" if spectral else "Mean waveform" if signed else "Mean magnitude")
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    for panel in grid[-1]:
        panel.set_xlabel("Frequency (Hz)" if spectral else "Time (s after the cue)")
