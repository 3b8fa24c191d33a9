"""Draws the README's plot from the first table of docs/speed.md: python tests/peers/plot_speed.py"""

import re
from pathlib import Path

from matplotlib.figure import Figure

from mijax.drawing import COLOURS, GREY, save, styled

DOCS = Path(__file__).parents[2] / "docs"
ROW = re.compile(r"^\| (.+?) \| ([\d,]+) \(([\d,]+)–([\d,]+)\)", re.MULTILINE)


def main():
    table = next(part for part in (DOCS / "speed.md").read_text().split("\n\n") if part.startswith("| Set-up"))
    rows = [row for row in ROW.findall(re.sub("[*`]", "", table)) if row[0] == "mijax" or "mijax" not in row[0]]
    speeds, lows, highs = ([int(row[column].replace(",", "")) for row in rows] for column in (1, 2, 3))
    with styled():
        figure = Figure((6.4, 2.1))
        axes = figure.subplots()
        axes.barh([row[0] for row in rows], speeds, color=[COLOURS[0]] + [GREY] * (len(rows) - 1), height=0.65)
        axes.hlines(range(len(rows)), lows, highs, color="black", linewidth=1)
        for place, (speed, high) in enumerate(zip(speeds, highs, strict=True)):
            axes.annotate(f"{speed:,}", (high, place), (4, 0), textcoords="offset points", va="center")
        axes.set(xlabel="TFOC-Net training trials per second, two CPU cores", xlim=(0, 1.12 * max(highs)))
        axes.invert_yaxis()
        save(figure, DOCS / "figures" / "speed.svg")


if __name__ == "__main__":
    main()
