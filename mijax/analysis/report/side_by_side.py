"""The report on several runs."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mijax.analysis.meta_analysis import FEWEST_FOR_WILCOXON, advantage, combined
from mijax.analysis.people import Stated
from mijax.analysis.report.figures import Plot
from mijax.analysis.report.page import INDEX, Files, cautions_of, rendered_page
from mijax.analysis.report.tables import tested, too_few_subjects
from mijax.analysis.report.typesetting import Table, mean_and_deviation, number, p_value, percent
from mijax.analysis.several_runs import DataSet, data_sets
from mijax.analysis.statistics import bootstrap_interval, compare, holm, smallest_p
from mijax.drawing import COLOURS, GREY, MARKERS, styled
from mijax.errors import InputError
from mijax.files import TEMPORARY_PREFIX, write_text
from mijax.storage.directory import HARMLESS, MANIFEST
from mijax.text import counted, naturally_sorted

CHOICE = "Where a run tried several settings, each fold's validation trials chose one, unless it is nested."


def _names(sets: Sequence[DataSet]) -> list[str]:
    return list(dict.fromkeys(name for data_set in sets for name in data_set.entries))


def _scores(data_set: DataSet, name: str) -> np.ndarray:
    return np.array(list(data_set.entries[name].scores.values()))


def _measure(sets: Sequence[DataSet]) -> str:
    balanced = [x.name for x in sets if x.measure != "accuracy"]
    return f"accuracy (balanced for {', '.join(balanced)})" if 0 < len(balanced) < len(sets) else sets[0].measure


def _simulated(sets: Sequence[DataSet]) -> bool:
    return any(results.data["simulated"] for x in sets for results in x.runs.values())


def _table(sets: Sequence[DataSet], name: str, caption: str, header: list[str], rows: list[list]) -> Table:
    return Table(name, caption + " Simulated data." * _simulated(sets), header, rows)


def methods_by_data_sets(sets: Sequence[DataSet]) -> Table:
    rows = []
    for name in _names(sets):
        access = next(x.entries[name].access for x in sets if name in x.entries)
        rows.append([name, access, *(mean_and_deviation(_scores(x, name)) if name in x.entries else "" for x in sets)])
    caption = f"Test {_measure(sets)} in %, mean ± SD over subjects. {CHOICE}"
    return _table(sets, "methods-by-data-sets", caption, ["method", "access", *(x.name for x in sets)], rows)


def _figure(sets: Sequence[DataSet]) -> Plot:
    names = _names(sets)
    figure = Figure((6.8, 1.1 + (0.18 + 0.14 * len(sets)) * len(names)))
    axes = figure.subplots()
    for place, data_set in enumerate(sets):
        colour, marker = COLOURS[place % len(COLOURS)], MARKERS[place % len(MARKERS)]
        for name in data_set.entries:
            scores = 100 * _scores(data_set, name)
            y = names.index(name) + 0.7 * (place - (len(sets) - 1) / 2) / len(sets)
            axes.plot(scores, np.full(len(scores), y), ".", color=colour, alpha=0.35, markeredgewidth=0)
            axes.hlines(y, *bootstrap_interval(scores), color=colour, linewidth=1.8)
            axes.plot(scores.mean(), y, marker, color=colour, markersize=5)
        axes.plot([], [], marker, color=colour, label=data_set.name)
    for classes in {len(results.data["classes"]) for x in sets for results in x.runs.values()}:
        axes.axvline(100 / classes, color=GREY, linestyle=":", linewidth=1)
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Test {_measure(sets)} (%)")
    figure.legend(loc="outside upper right", ncols=3)
    return Plot("methods", "Means with 95% bootstrap intervals. Small points: subjects. Dotted: guessing.", figure)


def _by_subject(data_set: DataSet, suffix: str) -> Table:
    subjects = naturally_sorted(subject for entry in data_set.entries.values() for subject in entry.scores)
    rows = [
        [
            name,
            x.run,
            x.settings,
            *(percent(x.scores.get(s, np.nan)) for s in subjects),
            mean_and_deviation(_scores(data_set, name)),
        ]
        for name, x in data_set.entries.items()
    ]
    caption = f"Test {data_set.measure} in % of each subject of {data_set.name}. {CHOICE}"
    return _table([data_set], f"subjects{suffix}", caption, ["method", "run", "settings", *subjects, "mean ± SD"], rows)


def _paired_tests(data_set: DataSet, suffix: str) -> Table:
    entries = data_set.entries
    pairs = {(a, b): entries[a].paired_with(entries[b]) for a, b in itertools.combinations(entries, 2)}
    tests = {names: compare(*scores) for names, scores in pairs.items() if len(scores[0])}
    rows = [
        [*names, len(pairs[names][0]), *tested(x, corrected)]
        for (names, x), corrected in zip(tests.items(), holm([x.p for x in tests.values()]), strict=True)
    ]
    caption = f"Paired Wilcoxon signed-rank tests over the subjects of {data_set.name} that both have, two-sided."
    caption += too_few_subjects(smallest_p(max((len(x) for x, _ in pairs.values()), default=0), len(tests)))
    header = ["method", "against", "subjects", "lead, points", "effect size", "p", "Holm's p"]
    return _table([data_set], f"tests{suffix}", caption, header, rows)


def combined_tests(sets: Sequence[DataSet]) -> Table:
    found = {}
    for a, b in itertools.permutations(_names(sets), 2):
        pairs = [x.entries[a].paired_with(x.entries[b]) for x in sets if a in x.entries and b in x.entries]
        if len(parts := [advantage(*pair) for pair in pairs if len(pair[0]) > 1]) > 1:
            found[a, b] = len(parts), combined(parts)
    corrected = holm([x.p for _, x in found.values()])
    rows = [
        [*names, count, x.subjects, number(x.effect, 2), p_value(x.p), p_value(p)]
        for (names, (count, x)), p in zip(found.items(), corrected, strict=True)
    ]
    caption = (
        "Is the method better than the other, over all data sets that have both? As in MOABB, each set gives a "
        f"one-sided p, by permutation below {FEWEST_FOR_WILCOXON} subjects and else by Wilcoxon's test. Stouffer's "
        "method combines them. The effect is the standardised mean difference. Both weigh a set by the square root of "
        "its subjects."
    )
    header = ["method", "against", "data sets", "subjects", "effect", "p", "Holm's p"]
    return _table(sets, "combined-tests", caption, header, rows)


def _cautions(sets: Sequence[DataSet]) -> list[str]:
    cautions = [
        f"{run}: {text}" for x in sets for run, own in x.runs.items() for text in cautions_of(own, ranked=False)
    ]
    for data_set in sets:
        entries = list(data_set.entries.values())
        if len({frozenset(entry.scores) for entry in entries}) > 1:
            cautions.append(f"The runs on {data_set.name} have different subjects. Compare the tests, not the means.")
        counts = {item for entry in entries for item in entry.trials.items()}
        if len(counts) > len(dict(counts)):
            cautions.append(f"The runs on {data_set.name} scored different trials of the same subjects.")
    if len({entry.access for x in sets for entry in x.entries.values()}) > 1:
        cautions.append("These methods differ in their access to the test subject, as the first table states.")
    return cautions


def _require_free(out: Path) -> None:
    names = {x.name for x in out.iterdir() if not x.name.startswith(TEMPORARY_PREFIX)} if out.is_dir() else set()
    if out.is_file() or MANIFEST in names or (names - HARMLESS and INDEX not in names):
        raise InputError(f"--out {out} holds other files than such a report. Nothing was changed. Give a new folder.")


def write_side_by_side(
    paths: Sequence[Path], out: Path, command: str, people: Stated = None
) -> tuple[Table, list[str]]:
    """Gives the main table, and the sentences that go with it."""
    _require_free(out)
    sets, assumed = data_sets(paths, people)
    out.mkdir(parents=True, exist_ok=True)
    if not (out / INDEX).exists():  # This marks the folder as a report's, should the writing be cut short.
        write_text(out / INDEX, json.dumps([]))
    files, main, cautions = Files(out, _simulated(sets)), methods_by_data_sets(sets), assumed + _cautions(sets)
    opening = [f"{counted(len(paths), 'run')} on {counted(len(sets), 'data set')}."]
    with styled():
        contents: dict[str, list[Table | Plot]] = {"Methods by data sets": [main, _figure(sets)]}
        contents["Across the data sets"] = [combined_tests(sets)]
        for place, data_set in enumerate(sets, 1):
            suffix = f"-{place}" if sets[1:] else ""
            best = max(data_set.entries, key=lambda x: _scores(data_set, x).mean())
            contents[f"On {data_set.name}"] = [_by_subject(data_set, suffix), _paired_tests(data_set, suffix)]
            opening.append(
                f"On {data_set.name} ({', '.join(data_set.runs)}), the highest mean is that of {best}: "
                f"{percent(_scores(data_set, best).mean())}%."
            )
        sections = {title: [files.save(x) for x in own if getattr(x, "rows", True)] for title, own in contents.items()}
    files.remove_stale()
    page = rendered_page("side_by_side.html.jinja", opening, cautions, sections, command=command)
    write_text(out / "report.html", page)
    return main, cautions + opening
