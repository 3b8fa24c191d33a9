"""The figure of where a study's time went."""

import numpy as np
from matplotlib.figure import Figure

from mijax.analysis.report.figures import Plot
from mijax.drawing import COLOURS, GREY
from mijax.storage.directory import RunDirectory, part_number
from mijax.storage.timing import WORK, read_timing, where_time_went

MOST_BARS = 16
FILLS = dict(zip(WORK, (GREY, *COLOURS[:6], "#DDDDDD"), strict=True))


def time_spent(directory: RunDirectory) -> Plot | None:
    if not (timing := read_timing(directory)) or not (workers := timing["workers"]):
        return None
    groups: dict[str, list[list[float]]] = {}
    for worker in workers:
        name = worker["device"] + (f" of part {part_number(worker['part'])}" if timing["parts"][1:] else "")
        name = name if len(workers) <= MOST_BARS else f"mean {worker['device'].rpartition(' ')[0]}"
        groups.setdefault(name, []).append([worker["seconds"][kind] for kind in WORK])
    seconds = np.array([np.mean(own, 0) for own in groups.values()])
    figure = Figure((6.8, 1.2 + 0.25 * len(groups)))
    axes = figure.subplots()
    for kind, own, ends in zip(WORK, seconds.T, seconds.cumsum(1).T, strict=True):
        if own.sum() >= 0.002 * seconds.sum():
            axes.barh(list(groups), own, left=ends - own, color=FILLS[kind], label=kind, edgecolor="white")
    axes.invert_yaxis()
    axes.set(xlabel="Seconds")
    figure.legend(loc="outside upper right", ncols=len(WORK), columnspacing=1, handlelength=1)
    caption = f"The latest command. {where_time_went(timing)} Work that ran behind the training is not counted."
    return Plot("timing", caption, figure)
