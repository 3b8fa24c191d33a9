"""report.html, with its figures and tables also as files."""

import base64
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mijax.analysis.controls.stored import read_controls, write_table
from mijax.analysis.questions.frames import Frame, frames
from mijax.analysis.questions.permutations import Null, null_of
from mijax.analysis.report import calibration, choice, data_sets, figures, robustness, tables
from mijax.analysis.report.answer import answer
from mijax.analysis.report.controls import ControlsSection
from mijax.analysis.report.figures import Plot
from mijax.analysis.report.methods_paragraph import methods_paragraph
from mijax.analysis.report.sessions import by_session
from mijax.analysis.report.timing import time_spent
from mijax.analysis.report.typesetting import Notes, Table
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.analysis.signal.figures import caption_of, group_figure
from mijax.analysis.signal.stored import read_signal
from mijax.analysis.voting import vote
from mijax.drawing import rendered, styled
from mijax.files import atomic_open, write_text
from mijax.storage.directory import RunDirectory
from mijax.text import counted
from mijax.trials.balance import clearly_unequal
from mijax.trials.paradigms import paradigm_of

MOST_VOTES = 20  # A vote reads every prediction, so in a larger grid only each method's best cell gets one.
INDEX = ".written.json"  # It lists a report's files, so that a later one removes those and none of the user's.


@dataclass(frozen=True)
class Picture:
    caption: str
    svg: str  # base64


def _signal(results: Results) -> Plot | None:
    summary = read_signal(results.directory.path, results.data["digest"])
    return Plot("signal", caption_of(summary), group_figure(summary)) if summary else None


def _sections(
    results: Results, selection: Selection, null: Null | None
) -> dict[str, list[Table | Plot | Notes | None]]:
    several, chose = len(results.comparable) > 1, choice.candidates(results) > 1
    methods = selection.best_per("method")
    segment_tests = tables.tests(
        results, selection, selection.segments, "segment-tests", "the best of each other segment"
    )
    method_tests = tables.tests(results, selection, selection.methods, "method-tests", "the best of each other method")
    all_tests = tables.tests(results, selection, selection.others, "tests", "every other")
    repeated = selection.others.rivals in (selection.segments.rivals, selection.methods.rivals)
    voted = results.scored if len(results.scored) <= MOST_VOTES else methods
    votes = {cell: vote(results, cell) for cell in voted}
    of_methods = "Each method at its best setting."
    of_the_choice: list[Table | Plot | Notes | None] = [
        tables.winners(results, selection) if several else None,
        choice.choices(results, selection) if chose else None,
        choice.times_chosen(results, selection) if chose else None,
        choice.what_mattered(results, selection),
        tables.audit(results) if results.manifest["study"].get("audit_selection") else None,
    ]
    return {
        "The choice": of_the_choice if results.nested else [],
        "Data sets": [data_sets.overview(results), data_sets.scores(results, selection)],
        "Permutations": [robustness.null_figure(results, null)],
        "The amount of training data": [
            robustness.amount_figure(results, selection),
            robustness.amount_table(results, selection),
        ],
        "Calibration": [calibration.figure(results), calibration.table(results)],
        "Ablation": [tables.ablation(results)],
        "Subjects and segments": [
            tables.subject_by_segment(results, selection),
            figures.along_the_trial(results, selection),
            segment_tests,
        ],
        "Window and overlap": [figures.window_by_overlap(results, selection)],
        "Methods side by side": [
            figures.methods(results, selection),
            tables.summary(results, methods, "methods", of_methods, votes) if methods[1:] else None,
            method_tests,
        ],
        "Choosing without the test subject": [] if results.nested else of_the_choice,
        "Seeds": [robustness.seed_figure(results, selection), robustness.seed_table(results, selection)],
        "The signal": [_signal(results)],
        "Sessions": [by_session(results, selection)],
        "Rejected trials": [tables.rejections(results)],
        "Training by epoch": [figures.training_curves(results, selection)],
        "Confusion and kappa": [figures.confusion(results, selection)],
        "Published figures": [tables.against_published(results, selection)],
        "Every setting": [
            tables.summary(results, results.scored, "settings", "All settings.", votes),
            tables.accuracy_by_setting(results) if len(results.scored) > 1 else None,
            None if repeated else all_tests,
            choice.inner_table(results) if results.nested and chose else None,
        ],
        "Time": [time_spent(results.directory)],
    }


def cautions_of(results: Results, ranked: bool = True) -> list[str]:
    """Unless the settings are to be `ranked`, it does not matter that some cannot be."""
    counts, unranked = results.directory.counts(), [cell for cell in results.scored if cell not in results.comparable]
    jobs, ended = sum(counts.values()), counts["done"] + counts["failed"]
    # The other points of a curve have a section of their own.
    points = {(cell.adapt, cell.calibration, cell.amounts) for cell in results.comparable}
    unranked = [cell for cell in unranked if ranked and (cell.adapt, cell.calibration, cell.amounts) in points]
    terms = {cell.terms for cell in results.comparable}
    apart = sum(cell.terms not in terms for cell in unranked)
    left_out, protocols = len(unranked) - apart, {cell.protocol for cell in results.scored}
    untrained = tables.with_random_weights(results.cells)
    rejected = any(results.test_trials(cell, "n_rejected").total() for cell in results.scored if cell.reject)
    classes = np.array([list(session["trials"].values()) for session in results.data["counts"]]).sum(0)
    unweighted = clearly_unequal(classes) and any("weighted" not in record for record in results.records)
    cautions = {
        "Simulated data: these scores say nothing about real EEG.": results.data["simulated"],
        f"Unfinished study: {ended:,} of {jobs:,} jobs have ended.": ended < jobs,
        f"{counted(len(results.failed), 'job')} failed (non-finite loss) and count in no score.": results.failed,
        f"Not ranked, for lack of some subjects' scores: {counted(left_out, 'setting')}.": left_out,
        f"Not ranked, for another protocol or access to the test subject: {counted(apart, 'setting')}."
        + " With --protocol, all methods get the same folds." * (len(protocols) > 1): apart,
        f"Random weights stood in for ImageNet's in {untrained}, unlike in the papers.": untrained,
        "Some jobs are from a mijax that did not weigh unequal classes in training or in validation. Run the study "
        "again for models that do.": unweighted,
        "Test trials were rejected by amplitude: those scores hold for the remaining trials only.": rejected,
    }
    return [text for text, applies in cautions.items() if applies] + results.remarks + results.data["warnings"]


class Files:
    """Writes figures and tables beside the report."""

    def __init__(self, folder: Path, simulated: bool) -> None:
        self.folder, self.simulated, self.written = folder, simulated, list[str]()

    def save(self, item: Table | Plot | Notes) -> Table | Picture | Notes:
        if isinstance(item, Notes):
            return item
        if isinstance(item, Table):
            for suffix, text in (("csv", item.csv()), ("md", item.markdown()), ("tex", item.latex())):
                self._write(f"tables/{item.name}.{suffix}", text.encode(errors="backslashreplace"))
            return item
        if self.simulated:
            item.figure.text(0.005, 0.005, "Simulated data", fontsize=7, color="grey")
        svg = rendered(item.figure, "svg")
        self._write(f"figures/{item.name}.svg", svg)
        item.figure.set_layout_engine("none")  # Laying the figure out takes longer than drawing it, and once is enough.
        self._write(f"figures/{item.name}.pdf", rendered(item.figure, "pdf"))
        return Picture(item.caption, base64.b64encode(svg).decode())

    def save_frame(self, name: str, frame: Frame) -> None:
        if frame.rows:
            self._write(f"{name}.csv", frame.csv().encode(errors="backslashreplace"))

    def _write(self, name: str, content: bytes) -> None:
        (self.folder / name).parent.mkdir(exist_ok=True)
        with atomic_open(self.folder / name) as file:
            file.write(content)
        self.written.append(name)

    def remove_stale(self) -> None:
        try:
            stale = set(json.loads((self.folder / INDEX).read_text())) - set(self.written)
        except (OSError, ValueError, TypeError):
            stale = set()
        for path in (path for pattern in ("figures/*", "tables/*", "*.csv") for path in self.folder.glob(pattern)):
            if path.relative_to(self.folder).as_posix() in stale:
                path.unlink(missing_ok=True)
        write_text(self.folder / INDEX, json.dumps(self.written))


def rendered_page(
    template: str, answer: list[str], cautions: list[str], sections: dict[str, list], **facts: Any
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mijax.analysis.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    filled = {title: items for title, items in sections.items() if items}
    return environment.get_template(template).render(answer=answer, cautions=cautions, sections=filled, **facts)


def write_report(directory: RunDirectory) -> list[str]:
    """Returns the report's opening sentences."""
    with directory.guard():
        return _write(directory)


class Report:
    """What a run's report says, wherever it is then shown."""

    def __init__(self, directory: RunDirectory) -> None:
        self.results = results = Results(directory)
        self.controls = read_controls(directory.path, results.manifest)
        self.selection, self.null = Selection(results) if results.scored else None, null_of(results)
        self._section = (
            self.selection and self.controls and ControlsSection(results, self.controls, self.selection.best)
        )

    def opening(self) -> list[str]:
        if not self.selection:
            return ["No job has a test score yet."]
        sentences = answer(self.results, self.selection, self.null) + calibration.findings(self.results)
        return sentences + (self._section.opening() if self._section else [])

    def sections(self) -> dict[str, list[Table | Plot | Notes]]:
        """The figures must be made and drawn within `styled`."""
        if not self.selection:
            return {}
        controls = {"Controls": self._section.items() if self._section else []}
        contents = controls | _sections(self.results, self.selection, self.null)
        return {title: [x for x in items if x and getattr(x, "rows", True)] for title, items in contents.items()}

    def frames(self) -> dict[str, Frame]:
        return frames(self.results, self.selection, self.null)


def _write(directory: RunDirectory) -> list[str]:
    report = Report(directory)
    results, controls, opening = report.results, report.controls, report.opening()
    files = Files(directory.path, results.data["simulated"])
    write_table(directory.path, controls)
    with styled():
        sections = {title: list(map(files.save, items)) for title, items in report.sections().items()}
    for name, frame in report.frames().items():
        files.save_frame(name, frame)
    files.remove_stale()
    cautions = cautions_of(results)
    page = rendered_page(
        "report.html.jinja",
        opening,
        cautions,
        sections,
        methods=methods_paragraph(results, controls),
        paradigm=paradigm_of(results.data.get("paradigm"), results.data["classes"]),
        manifest=results.manifest,
        data=results.data,
        finals=[(results.label(results.cell_of(record)), record) for record in results.final_models()],
    )
    write_text(directory.path / "report.html", page)
    return cautions + opening
