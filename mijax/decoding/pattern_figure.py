"""The part of the figure of `mijax inspect --data` that shows the model's filters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.decoding.patterns import Pattern
from mijax.decoding.scalp_map import draw_scalp
from mijax.drawing import COLOURS, GREY, LINE_STYLES
from mijax.trials.positions import placed


def _heights(patterns: Sequence[Pattern]) -> list[float]:
    return [1.3, *[0.75] * any(pattern.gains is not None for pattern in patterns), 0.75]


def patterns_height(patterns: Sequence[Pattern]) -> float:
    return sum(_heights(patterns)) + 1.3


def draw_patterns(part: Any, patterns: Sequence[Pattern]) -> None:
    """A column for each filter: its pattern, any temporal response, and the spectrum of its output in each class."""
    heights, colours = _heights(patterns), None
    grid = part.subplots(len(heights), len(patterns), squeeze=False, height_ratios=heights)
    for column, pattern in zip(grid.T, patterns, strict=True):
        column[0].set_title(f"Filter {pattern.number} ({pattern.separation:.0%})")
        if len(placed(list(pattern.values))) > 1:
            colours = draw_scalp(column[0], pattern.values, 1, signed=True)
        else:
            column[0].bar(list(pattern.values), list(pattern.values.values()), color=GREY)
            column[0].tick_params("x", labelrotation=90, labelsize=6)
        if pattern.gains is not None:
            column[1].plot(pattern.hz, pattern.gains, color="black", linewidth=1)
        top = np.max(list(pattern.spectra.values())) or 1
        for number, (name, spectrum) in enumerate(pattern.spectra.items()):
            style = {"color": COLOURS[number % len(COLOURS)], "linestyle": LINE_STYLES[number % len(LINE_STYLES)]}
            column[-1].plot(pattern.hz, spectrum / top, label=name, linewidth=1, **style)
        for panel in column[1:]:
            panel.set(ylim=(0, 1.05), yticks=[0, 1])
            panel.tick_params(labelleft=pattern is patterns[0], labelbottom=panel is column[-1])
        column[-1].set_xlabel("Hz")
    for panel, name in zip(grid[1:, 0], ["Gain", "Power"][3 - len(heights) :], strict=True):
        panel.set_ylabel(name)
    if colours:
        part.colorbar(colours, cax=grid[0, -1].inset_axes((1.04, 0.12, 0.05, 0.76)), ticks=[-1, 0, 1])
    part.legend(*grid[-1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    part.suptitle(
        "Spatial patterns of the filters, with the share of their log power that the class explains", fontsize=9
    )
