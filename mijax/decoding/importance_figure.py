"""The figure of `mijax inspect --data`."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from mijax.decoding.importance import WHOSE, Importance
from mijax.decoding.pattern_figure import draw_patterns, patterns_height
from mijax.decoding.patterns import Pattern
from mijax.decoding.saliency_figure import draw_saliency, saliency_height
from mijax.decoding.scalp_map import draw_scalp
from mijax.drawing import COLOURS, GREY
from mijax.trials.positions import placed

if TYPE_CHECKING:
    from mijax.decoding.inspection import Saliency

LABELS = {"channel": "Channel", "band": "Band (Hz)", "time": "Time after the cue (s)"}
MAPS = {"channel": "Each channel alone", "neighbours": "Each with its nearest neighbours"}
MOST_BARS, LEAST_POINTS = 10, 5.0  # An axis reaches so many points at least, so that noise looks small.


def _draw_bars(panel: Any, importance: Importance, kind: str) -> None:
    means, intervals = importance.mean(kind), importance.intervals(kind)
    names, label = list(means), LABELS[kind]
    if kind == "channel" and len(names) > MOST_BARS:
        names = sorted(names, key=lambda name: -means[name])[:MOST_BARS]
        label = f"The {MOST_BARS} most important channels"
    panel.bar(range(len(names)), [100 * means[name] for name in names], color=COLOURS[5])
    panel.vlines(range(len(names)), *100 * np.array([intervals[name] for name in names]).T, color="black", linewidth=1)
    panel.axhline(0, color=GREY, linewidth=0.6)
    panel.set_xticks(range(len(names)), [name[:10] for name in names], rotation=90 if len("".join(names)) > 12 else 0)
    panel.set_xlabel(label)


def draw_importance(
    importance: Importance, title: str, saliency: "Saliency | None" = None, patterns: Sequence[Pattern] = ()
) -> Figure:
    """Bars, then scalp maps where positions are known, then any patterns and saliency."""
    on_head = len(placed(list(importance.losses["channel"]))) > 1
    heights = [2.7, *[2.6] * on_head, *([patterns_height(patterns)] if patterns else [])]
    heights += [saliency_height(saliency)] if saliency else []
    figure = Figure((7.2, sum(heights) + 0.8))
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    widths = [2 + min(len(importance.losses[kind]), MOST_BARS) for kind in LABELS]
    panels = parts[0].subplots(1, len(LABELS), sharey=True, width_ratios=widths)
    for panel, kind in zip(panels, LABELS, strict=True):
        _draw_bars(panel, importance, kind)
    panels[0].set(ylabel="Loss (points)", ylim=(None, max(panels[0].get_ylim()[1], LEAST_POINTS)))
    parts[0].align_xlabels()
    if on_head:
        maps = {
            MAPS[kind]: {x: 100 * y for x, y in importance.mean(kind).items()}
            for kind in MAPS
            if kind in importance.losses
        }
        most = max(LEAST_POINTS, *(max(values.values()) for values in maps.values()))
        (heads,) = parts[1].subplots(1, len(maps), squeeze=False)
        for head, (name, values) in zip(heads, maps.items(), strict=True):
            colours = draw_scalp(head, values, most)
            head.set_title(name)
        bar = heads[-1].inset_axes((1.08, 0.12, 0.05, 0.76))
        parts[1].colorbar(colours, cax=bar, label="Loss (points)")
    if patterns:
        draw_patterns(parts[1 + on_head], patterns)
    if saliency:
        draw_saliency(parts[-1], saliency)
    words = (
        f"What is lost of its {100 * importance.score:.1f}% {importance.measure} when one part of each trial is taken "
        f"from another. Lines: 95% intervals over {importance.observation}s. {WHOSE[importance.whose]}"
    )
    figure.suptitle("\n".join([*textwrap.wrap(title, 100), *textwrap.wrap(words, 105)]), fontsize=9)
    return figure
