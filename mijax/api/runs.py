"""A finished run, for a notebook."""

import base64
import functools
import os
from typing import TYPE_CHECKING

from mijax.analysis.report.figures import Plot
from mijax.analysis.report.page import Report, cautions_of, rendered_page
from mijax.drawing import rendered, styled
from mijax.files import given_path
from mijax.storage.directory import RunDirectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PIXELS_PER_INCH = 100


class Run:
    """A study's answer, figures and tables. A notebook shows the first two. Nothing in the folder is changed.

    A table that the study has nothing for is empty. For example:

        run = mijax.load_run("runs/search")
        run.choices.groupby("segment").size()
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = given_path(path)
        self._report = Report(RunDirectory(self.path))

    @property
    def answer(self) -> str:
        """The sentences with which the report opens."""
        return "\n".join([*cautions_of(self._report.results), *self._report.opening()])

    @property
    def score(self) -> float | None:
        """The score to quote, from 0 to 1. It is None while no job has a test score."""
        return float(selection.chosen_scores.mean()) if (selection := self._report.selection) else None

    @property
    def p(self) -> float | None:
        """That score's p, if the study has permutations."""
        return null.p if (null := self._report.null) else None

    @property
    def figures(self) -> dict[str, "Figure"]:
        """The report's figures, by the names of their files."""
        return {plot.name: plot.figure for plots in self._plots.values() for plot in plots}

    @property
    def results(self) -> "pd.DataFrame":
        return self._report.results.table()

    @property
    def choices(self) -> "pd.DataFrame":
        return self._frame("choices")

    @property
    def inner_scores(self) -> "pd.DataFrame":
        return self._frame("inner_scores")

    @property
    def permutations(self) -> "pd.DataFrame":
        return self._frame("permutations")

    @property
    def learning_curves(self) -> "pd.DataFrame":
        return self._frame("learning_curves")

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        frame = self._report.frames()[name]
        return pd.DataFrame(frame.rows, columns=frame.columns)

    @functools.cached_property
    def _plots(self) -> dict[str, list[Plot]]:
        with styled():
            return {title: [x for x in own if isinstance(x, Plot)] for title, own in self._report.sections().items()}

    def __repr__(self) -> str:
        return self.answer

    def _repr_html_(self) -> str:
        """Its pictures are PNG, since not every notebook lets SVG through."""

        def picture(plot: Plot) -> dict[str, object]:
            png, width = rendered(plot.figure, "png"), round(PIXELS_PER_INCH * plot.figure.get_figwidth())
            return {"png": base64.b64encode(png).decode(), "caption": plot.caption, "width": width}

        with styled():
            sections = {title: list(map(picture, plots)) for title, plots in self._plots.items()}
        facts = self._report.opening(), cautions_of(self._report.results), sections
        return rendered_page("notebook.html.jinja", *facts, report=self.path / "report.html")


def load_run(path: str | os.PathLike[str]) -> Run:
    """Opens a study's `out` folder."""
    return Run(path)
