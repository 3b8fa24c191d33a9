"""The figure of how the threshold and the dwell trade the scores for use against each other."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mijax.drawing import COLOURS, LINE_STYLES, panels
from mijax.live.scores import Slid, use_scores
from mijax.settings.commanding import Commanding

DWELLS, THRESHOLDS = (0.0, 0.5, 1.0, 2.0), 12
TITLES = {
    "hit_rate": "Hit rate (%)",
    "false_activations_per_minute": "False activations per minute of rest",
    "median_latency": "Median latency (s)",
    "bits_per_minute": "Bits per minute",
}


def draw_trade_off(recordings: Sequence[Slid], settings: Commanding, title: str) -> Figure:
    lowest = 1 / len(recordings[0].classes)
    thresholds = np.union1d(np.linspace(lowest, 0.99, THRESHOLDS), [settings.threshold])
    figure, axes = panels(len(TITLES), 2, (3.3, 2.4), sharex=True)
    dwells = sorted({*DWELLS, settings.dwell})
    for number, dwell in enumerate(dwells):
        scores = [use_scores(recordings, dataclasses.replace(settings, threshold=x, dwell=dwell)) for x in thresholds]
        style = {"color": COLOURS[number], "linestyle": LINE_STYLES[number % len(LINE_STYLES)]}
        for panel, name in zip(axes, TITLES, strict=True):
            values = np.array([own[name] for own in scores], float) * (100 if name == "hit_rate" else 1)
            panel.plot(thresholds, values, label=f"{dwell:g} s", clip_on=False, **style)
            if dwell == settings.dwell:
                chosen = thresholds == settings.threshold
                panel.plot(thresholds[chosen], values[chosen], "o", color="black", clip_on=False, zorder=3)
    for panel, text in zip(axes, TITLES.values(), strict=True):
        panel.set(title=text, ylim=(0, 100 if panel is axes[0] else max(panel.get_ylim()[1], 1)))
    for panel in axes[2:]:
        panel.set_xlabel("Threshold")
    figure.legend(*axes[0].get_legend_handles_labels(), title="Dwell", loc="outside lower center", ncols=len(dwells))
    figure.suptitle(
        f"{title}\nThe dot marks a threshold of {settings.threshold:g} and a dwell of {settings.dwell:g} s.", fontsize=9
    )
    return figure
