"""The benchmark's figure."""

from typing import Any

from matplotlib.figure import Figure

from mijax.drawing import COLOURS, GREY, panels

TITLES = {
    "devices": "Devices",
    "lane_width": "Lane width",
    "conv": "Lowering",
    "precision": "Precision",
    "segment": "Segment (s)",
    "method": "Method",
}


def draw_speeds(measured: dict[str, Any], title: str) -> Figure:
    """A panel for each thing that was varied. The base case is blue."""
    base, *others = (row | {"trials_per_second": row["trials_per_second"] or 0} for row in measured["training"])
    varied = [name for name in TITLES if any(row[name] != base[name] for row in others)] or ["devices"]
    methods = len({row["method"] for row in measured["training"]})
    figure, axes = panels(len(varied), len(TITLES), (max(1.9, 0.6 * methods), 2.3 + 0.5 * (methods > 1)), sharey=True)
    for panel, name in zip(axes, varied, strict=True):
        rows = sorted([base, *(row for row in others if row[name] != base[name])], key=lambda row: row[name])
        colours = [COLOURS[0] if row is base else GREY for row in rows]
        bars = panel.bar([str(row[name]) for row in rows], [row["trials_per_second"] for row in rows], color=colours)
        panel.bar_label(bars, fmt="{:,.0f}", fontsize=8)
        panel.set_xlabel(TITLES[name])
        if name == "method":
            panel.set_xticks(range(len(rows)), [row[name] for row in rows], rotation=30, ha="right")
    axes[0].set_ylabel("Training trials/s")
    figure.suptitle(title, fontsize=10)
    return figure
