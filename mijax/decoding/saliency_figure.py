"""Saliency beside the class-average features."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from mijax.drawing import COLOURS, GREY

if TYPE_CHECKING:
    from mijax.decoding.inspection import Saliency

MOST_CHANNELS = 8


def draw_saliency(saliency: "Saliency", title: str) -> Figure:
    """A row per channel; of many, the most salient."""
    weight = np.abs(saliency.values).reshape(len(saliency.values), -1).sum(1)
    channels = np.sort(np.argsort(-weight)[:MOST_CHANNELS])
    over_time = saliency.values.ndim == 3
    columns = 1 + (len(saliency.class_means) if over_time else 1)
    figure = Figure((3.0 * columns + 0.5, 1.7 * len(channels) + 1.3))
    grid = figure.subplots(len(channels), columns, squeeze=False, sharex=True, sharey=True if over_time else "col")
    (_draw_maps if over_time else _draw_lines)(figure, grid, saliency, channels)
    figure.suptitle(title, fontsize=10)
    return figure


def _draw_maps(figure: Figure, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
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
    figure.colorbar(images[0], ax=grid[:, 0], location="bottom", label="Evidence for the true class (logits)")
    figure.colorbar(images[1], ax=grid[:, 1:], location="bottom", label="Feature, before scaling", aspect=40)


def _draw_lines(figure: Figure, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
    spectral = "frequency" in saliency.axes
    x = saliency.axes["frequency" if spectral else "time"]
    for (left, right), channel in zip(grid, channels, strict=True):
        left.vlines(x, 0, saliency.values[channel], color=GREY, linewidth=8 if spectral else 0.5)
        left.set_ylabel(saliency.axes["channel"][channel])
        for number, (name, mean) in enumerate(saliency.class_means.items()):
            style = {"marker": "."} if spectral else {"linewidth": 0.6}
            right.plot(x, mean[channel], color=COLOURS[number % len(COLOURS)], label=name, **style)
    grid[0, 0].set_title("Evidence for the true class (logits)")
    grid[0, 1].set_title("Mean feature" if spectral else "Mean magnitude")
    grid[0, 1].legend()
    for panel in grid[-1]:
        panel.set_xlabel("Frequency (Hz)" if spectral else "Time (s after the cue)")
