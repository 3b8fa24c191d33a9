"""The benchmark's figure."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from mijax.drawing import COLOURS, GREY, MARKERS
from mijax.ops.tuning import LOWERINGS
from mijax.text import counted

Row = dict[str, Any]
VARIED = {"precision": "Precision", "segment": "Segment (s)"}


def _alike(rows: list[Row], like: Row, *names: str) -> list[Row]:
    return [row for row in rows if all(row[name] == like[name] for name in names)]


def _line(panel: Any, rows: list[Row], axis: str, **style: Any) -> None:
    points, number = sorted((row[axis], row["trials_per_second"]) for row in rows), LOWERINGS.index(rows[0]["conv"])
    panel.plot(*zip(*points, strict=True), color=COLOURS[number], marker=MARKERS[number], **style)


def _draw_layouts(panel: Any, rows: list[Row]) -> None:
    for conv in dict.fromkeys(row["conv"] for row in rows):
        _line(panel, [row for row in rows if row["conv"] == conv], "lane_width", label=conv)
    widths = sorted({row["lane_width"] for row in rows})
    panel.set_xscale("log")
    panel.set_xticks(widths, map(str, widths))
    panel.xaxis.set_minor_locator(NullLocator())
    panel.set(xlabel=f"Lanes per device, on {counted(rows[0]['devices'], 'device')}", ylabel="Training trials/s")
    panel.legend()


def _draw_scaling(panel: Any, rows: list[Row]) -> None:
    counts = sorted(row["devices"] for row in rows)
    _line(panel, rows, "devices")
    for row in rows:
        if row["devices"] == 1 < len(rows):
            ideal = [row["trials_per_second"] * count for count in counts]
            panel.plot(counts, ideal, color=GREY, linestyle=":", label="perfect scaling")
            panel.legend(loc="lower right")
        elif row["devices"] > 1 and row["scaling_efficiency"]:
            place = row["devices"], row["trials_per_second"]
            panel.annotate(f"{row['scaling_efficiency']:.0%}", place, (0, -14), textcoords="offset points", ha="center")
    panel.set(xticks=counts, xlabel="Devices")


def _draw_bars(panel: Any, rows: list[Row], name: str) -> None:
    bars = panel.bar([row[name] for row in rows], [row["trials_per_second"] for row in rows], color=GREY)
    panel.bar_label(bars, fmt="{:,.0f}", fontsize=8)
    panel.set(xlabel=VARIED[name], ylabel="Training trials/s")


def draw_speeds(measured: dict[str, Any], title: str) -> Figure:
    """A row of panels for each method, and one more if precisions or segments were compared."""
    cases, recommended = measured["training"], measured["recommended"]
    timed, first = [row for row in cases if row["trials_per_second"]], cases[0]
    varied = [name for name in VARIED if any(row[name] != first[name] for row in timed)]
    count = max(len(recommended) + bool(varied), 1)
    figure = Figure((7.2, 2.3 * count + 0.4))
    figure.suptitle(title, fontsize=10)
    strips = list(figure.subfigures(count, 1, squeeze=False).flat)
    for strip, (method, flags) in zip(strips, recommended.items(), strict=False):
        rows = _alike(timed, first | {"method": method}, "method", *VARIED)
        by_layout, by_devices = strip.subplots(1, 2, sharey=True)
        layouts = _alike(rows, first, "devices")
        _draw_layouts(by_layout, layouts)
        series = [_alike(rows, row, "conv", "lane_width") for row in layouts]
        _draw_scaling(by_devices, max(series, key=lambda x: (len(x), x[0]["trials_per_second"])))
        by_layout.set_ylim(0, 1.1 * by_layout.get_ylim()[1])
        by_layout.yaxis.set_major_formatter("{x:,.0f}")
        strip.suptitle(f"{method}: use {flags}", fontsize=9, fontweight="bold")
    if varied:
        strips[-1].suptitle(f"{first['method']}, in its first layout", fontsize=9, fontweight="bold")
        for panel, name in zip(strips[-1].subplots(1, len(varied), squeeze=False).flat, varied, strict=True):
            others = {"method", "devices", "conv", "lane_width", *VARIED} - {name}
            _draw_bars(panel, _alike(timed, first, *others), name)
    return figure
