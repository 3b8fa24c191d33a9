"""Saliency beside the class-average features."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mijax.drawing import AROUND_GREY, COLOURS, GREY, LINE_STYLES, MARKERS

if TYPE_CHECKING:
    from mijax.decoding.inspection import Saliency

MOST_CHANNELS = 4
EVIDENCE = "Gradient × input (logits)"


def saliency_height(saliency: "Saliency") -> float:
    return 1.3 + (1.2 if saliency.values.ndim == 1 else 1.0 * min(len(saliency.values), MOST_CHANNELS))


def draw_saliency(part: Any, saliency: "Saliency") -> None:
    """A row per channel; of many, the most salient."""
    weight = np.abs(saliency.values).reshape(len(saliency.values), -1).sum(1)
    channels = np.sort(np.argsort(-weight)[: MOST_CHANNELS * (3 if saliency.values.ndim == 1 else 1)])
    over_time, rows = saliency.values.ndim == 3, 1 if saliency.values.ndim == 1 else len(channels)
    columns = 1 + (len(saliency.class_means) if over_time else 1)
    grid = part.subplots(rows, columns, squeeze=False, sharex=True, sharey=True if over_time else "col")
    (_draw_bars, _draw_lines, _draw_maps)[saliency.values.ndim - 1](part, grid, saliency, channels)


def _draw_bars(figure: Any, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
    (left, right), names = grid[0], saliency.axes["channel"][channels]
    left.bar(names, saliency.values[channels], color=GREY)
    for number, (name, mean) in enumerate(saliency.class_means.items()):
        right.plot(
            names, mean[channels], MARKERS[number % len(MARKERS)], color=COLOURS[number % len(COLOURS)], label=name
        )
    left.set_title(EVIDENCE)
    right.set_title("Mean power in the band")
    right.legend()
    for panel in grid[0]:
        panel.tick_params("x", labelrotation=90 if len(names) > MOST_CHANNELS else 0)


def _draw_maps(figure: Any, grid: Any, saliency: "Saliency", channels: np.ndarray) -> None:
    axes, limit = saliency.axes, float(np.abs(saliency.values).max()) or 1.0
    top = max(mean.max() for mean in saliency.class_means.values())
    maps = [("Saliency", saliency.values, {"cmap": AROUND_GREY, "vmin": -limit, "vmax": limit})]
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
        column[-1].set_xlabel("Time after the cue (s)")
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
            right.plot(
                x,
                mean[channel],
                color=COLOURS[number % len(COLOURS)],
                label=name,
                linestyle=LINE_STYLES[number % len(LINE_STYLES)],
                **style,
            )
    grid[0, 0].set_title(EVIDENCE)
    grid[0, 1].set_title("Mean feature" if spectral else "Mean waveform" if signed else "Mean magnitude")
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    for panel in grid[-1]:
        panel.set_xlabel("Frequency (Hz)" if spectral else "Time after the cue (s)")
