"""Figures of the signal: the group's, and a row for each subject."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from mijax.analysis.signal.summary import POWER, SPECTRA, WAVEFORMS, Person, SignalSummary
from mijax.drawing import AROUND_GREY, COLOURS, GREY, LINE_STYLES
from mijax.text import counted
from mijax.trials.paradigms import named_frequency

WIDTH, SUBJECTS_PER_PAGE, MOST_CLASSES, MOST_NAMED = 7.2, 16, 6, 3
LEAST_PERCENT = 40.0  # The colours reach so far at least, so that noise stays near grey.
SMOOTHED_HZ, SHOWN_HZ = 30.0, (3.0, 47.0)
TIME, HZ = "Time after the cue (s)", "Frequency (Hz)"


def caption_of(summary: SignalSummary) -> str:
    what = {
        POWER: f"Change of power (ERD/ERS) under Morlet wavelets. The baseline is {summary.baseline}. Imagining a hand "
        "should lower the power at 8-30 Hz on the opposite side: at C4 for the left, at C3 for the right.",
        SPECTRA: "Welch spectra of each class.",
        WAVEFORMS: f"Mean waveforms, low-passed at {SMOOTHED_HZ:g} Hz. The baseline is {summary.baseline}.",
    }[summary.kind]
    faults = "Dead or noisy channels are marked." if summary.group.faults else "No channel is dead or noisy."
    return (
        f"{what} Trials with jumps are left out. The group is the mean of {counted(summary.subjects, 'subject')}, "
        f"and its spectra are their median. {faults}"
    )


def _maps(summary: SignalSummary, person: Person) -> dict[str, np.ndarray]:
    """For each class and for the contrast of the first two, (channel, frequency, time)."""
    names = [name[:16] for name in summary.classes[:MOST_CLASSES]]
    contrast = {f"{names[0]} − {names[1]}": person.values[0] - person.values[1]} if names[1:] else {}
    return dict(zip(names, person.values, strict=False)) | contrast


def _limit(people: Sequence[Person]) -> float:
    values = np.abs([person.values for person in people])
    usual = np.nanquantile(values, 0.98) if np.isfinite(values).any() else 0.0
    return float(np.clip(10 * np.ceil(usual / 10), LEAST_PERCENT, 100))


def _draw_map(panel: Any, summary: SignalSummary, values: np.ndarray, limit: float) -> Any:
    extent = [x for axis in (summary.times, summary.frequencies) for x in 1.5 * axis[[0, -1]] - 0.5 * axis[[1, -2]]]
    if summary.times[0] < 0:
        panel.axvline(0, color="white", linewidth=0.7, linestyle=":")
    style = {"cmap": AROUND_GREY, "origin": "lower", "aspect": "auto", "interpolation": "none"}
    return panel.imshow(values, extent=extent, vmin=-limit, vmax=limit, **style)


def _draw_classes(panel: Any, summary: SignalSummary, values: np.ndarray) -> None:
    """`values` are (class, frequency or time), of one channel."""
    x, shown = summary.times, np.ones(values.shape[1], bool)
    if summary.kind == SPECTRA:
        x, shown = summary.frequencies, (summary.frequencies >= SHOWN_HZ[0]) & (summary.frequencies <= SHOWN_HZ[1])
        for hz in filter(None, map(named_frequency, summary.classes)):
            panel.axvline(hz, color=GREY, linewidth=0.5, linestyle=":")
    elif len(x) > 20 and (rate := 1 / (x[1] - x[0])) > 2.2 * SMOOTHED_HZ:
        values = signal.sosfiltfilt(signal.butter(4, SMOOTHED_HZ, fs=rate, output="sos"), values, padtype="even")
    for number, (name, line) in enumerate(zip(summary.classes, values, strict=True)):
        style = {"color": COLOURS[number % len(COLOURS)], "linestyle": LINE_STYLES[number % len(LINE_STYLES)]}
        panel.plot(x[shown], line[shown], linewidth=1, label=name[:20], **style)


def _draw_spectra(panel: Any, summary: SignalSummary, person: Person, size: float = 8) -> None:
    hz, lines = summary.spectrum_frequencies[1:], person.spectra[:, 1:]
    faulty = np.isin(summary.channels, list(person.faults))
    lowest = np.median(lines, 0).max() - 70  # A dead channel runs along the bottom.
    panel.plot(hz, lines[~faulty].T, color=GREY, linewidth=0.6)
    panel.plot(hz, np.maximum(lines[faulty], lowest).T, color=COLOURS[1], linewidth=1.1, linestyle="--")
    panel.set_ylim(bottom=max(panel.get_ylim()[0], lowest - 2))
    named = [f"{channel[:12]} {fault}" for channel, fault in person.faults.items()]
    more = [f"and {len(named) - MOST_NAMED} more"] if len(named) > MOST_NAMED else []
    place = {"transform": panel.transAxes, "ha": "right", "va": "top", "in_layout": False}
    panel.text(1, 1, "\n".join(named[:MOST_NAMED] + more), color=COLOURS[1], fontsize=size, **place)


def _unit(summary: SignalSummary) -> str:
    return "Amplitude (µV)" if summary.kind == WAVEFORMS else "Power (dB µV²/Hz)"


def _group_height(summary: SignalSummary) -> float:
    return 2.3 + (1.05 * len(summary.shown) if summary.kind == POWER else 1.9)


def _draw_group(part: Any, summary: SignalSummary) -> None:
    upper, lower = part.subfigures(2, 1, height_ratios=[_group_height(summary) - 1.7, 1.7])
    if summary.kind == POWER:
        maps, limit = _maps(summary, summary.group), _limit([summary.group])
        grid = upper.subplots(len(summary.shown), len(maps), squeeze=False, sharex=True, sharey=True)
        for column, (title, values) in zip(grid.T, maps.items(), strict=True):
            images = [_draw_map(panel, summary, own, limit) for panel, own in zip(column, values, strict=True)]
            column[0].set_title(title)
        for panel, channel in zip(grid[:, 0], summary.shown, strict=True):
            panel.set_ylabel(f"{channel[:12]} (Hz)")
        upper.colorbar(images[0], ax=grid, label="Change of power (%)", shrink=0.85)
    else:
        (row,) = upper.subplots(1, len(summary.shown), squeeze=False, sharey=True)
        for panel, channel, values in zip(row, summary.shown, summary.group.values.swapaxes(0, 1), strict=True):
            _draw_classes(panel, summary, values)
            panel.set_title(channel)
        row[0].set_ylabel(_unit(summary))
        upper.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=MOST_CLASSES)
    upper.supxlabel(HZ if summary.kind == SPECTRA else TIME, fontsize=9)
    _draw_spectra(panel := lower.subplots(), summary, summary.group)
    panel.set(xlabel=HZ, ylabel="dB µV²/Hz", title=f"Spectra of {counted(len(summary.channels), 'channel')}")


def group_figure(summary: SignalSummary) -> Figure:
    figure = Figure((WIDTH, _group_height(summary)))
    _draw_group(figure, summary)
    return figure


def _draw_subjects(part: Any, summary: SignalSummary, names: Sequence[str]) -> None:
    sides = sorted({0, len(summary.shown) - 1}) if summary.kind == POWER else range(len(summary.shown))
    kinds = list(_maps(summary, summary.group)) if summary.kind == POWER else [""]
    limit, columns = _limit(list(summary.people.values())), [(side, kind) for side in sides for kind in kinds]
    grid = part.subplots(len(names), len(columns) + 1, squeeze=False, width_ratios=[*[1] * len(columns), 1.4])
    for row, name in zip(grid, names, strict=True):
        person = summary.people[name]
        for panel, (side, kind) in zip(row, columns, strict=False):
            if summary.kind == POWER:
                image = _draw_map(panel, summary, _maps(summary, person)[kind][side], limit)
                panel.tick_params(labelleft=panel is row[0])
            else:
                _draw_classes(panel, summary, person.values[:, side])
        _draw_spectra(row[-1], summary, person, 6)
        row[0].set_ylabel(name[:12])
        for panel in row:
            panel.tick_params(labelsize=7, labelbottom=name == names[-1], length=2)
    titles = [f"{summary.shown[side][:12]}\n{kind}".strip() for side, kind in columns]
    for top, title in zip(grid[0], [*titles, "Spectra (dB)"], strict=True):
        top.set_title(title, fontsize=8)
    for bottom in grid[-1]:
        bottom.set_xlabel("Hz" if summary.kind == SPECTRA or bottom is grid[-1, -1] else "s", fontsize=8)
    if summary.kind == POWER:
        label = "Change of power (%), by frequency in Hz"
        part.colorbar(image, ax=grid, location="bottom", label=label, shrink=0.5, aspect=30, pad=0.01)


def pages(summary: SignalSummary, title: str) -> Iterator[Figure]:
    """The first has the group above its subjects."""
    names = list(summary.people) if summary.subjects > 1 else []
    for start in range(0, max(len(names), 1), SUBJECTS_PER_PAGE):
        own = names[start : start + SUBJECTS_PER_PAGE]
        heights = [_group_height(summary)] * (start == 0) + [1.3 + 0.65 * len(own)] * bool(own)
        figure = Figure((WIDTH, sum(heights) + 1))
        parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        figure.suptitle("\n".join([*textwrap.wrap(title, 110), *textwrap.wrap(caption_of(summary), 115)]), fontsize=8)
        if start == 0:
            _draw_group(parts[0], summary)
        if own:
            _draw_subjects(parts[-1], summary, own)
        yield figure
