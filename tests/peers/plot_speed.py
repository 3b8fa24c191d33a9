"""Draws the README's plot from the first table of docs/speed.md: python tests/peers/plot_speed.py"""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mijax.drawing import COLOURS, GREY, save, styled

DOCS = Path(__file__).parents[2] / "docs"
ROW = re.compile(r"^\| (.+?) \| (\d+) \| (\d+) \(.*?\) \| (\d+) \(.*?\) \| ([\d.]+) \|", re.MULTILINE)
TITLES = {"3": "3 channels", "21": "21 channels"}


def main():
    table = next(part for part in (DOCS / "speed.md").read_text().split("\n\n") if part.startswith("| Network"))
    rows = ROW.findall(re.sub("[*`,]| †", "", table))
    names = list(dict.fromkeys(row[0] for row in rows))
    with styled():
        figure = Figure((7.2, 3.2))
        panels = figure.subplots(1, len(TITLES), sharex=True, sharey=True)
        for axes, (channels, title) in zip(panels, TITLES.items(), strict=True):
            own = [row for row in rows if row[1] == channels]
            places = [names.index(row[0]) for row in own]
            ours, theirs, ratios = np.array([row[2:] for row in own], float).T
            axes.hlines(places, theirs, ours, color=GREY, linewidth=1)
            axes.plot(theirs, places, "o", color=GREY, label="PyTorch")
            axes.plot(ours, places, "o", color=COLOURS[0], label="mijax")
            for place, speed, ratio in zip(places, ours, ratios, strict=True):
                axes.annotate(f"{ratio:g}×", (speed, place), (6, 0), textcoords="offset points", va="center")
            axes.set(title=title, xscale="log", xlim=(30, 2e5), xlabel="Training trials/s on two CPU cores")
            axes.xaxis.set_major_formatter("{x:,.0f}")
        panels[0].set_yticks(range(len(names)), names)
        panels[0].invert_yaxis()
        panels[1].legend(loc="lower right", ncols=2, borderaxespad=0.2, frameon=True)
        save(figure, DOCS / "figures" / "speed.svg")


if __name__ == "__main__":
    main()
