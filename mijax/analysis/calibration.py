"""What calibration buys: each method's scores by adaptation and by the number of trials, and their tests."""

from dataclasses import dataclass

import numpy as np

from mijax.analysis.results import Results
from mijax.analysis.statistics import ALPHA, Comparison, compare, holm, smallest_p
from mijax.settings.cell import Cell


@dataclass(frozen=True)
class Curve:
    """One setting of a method under each adaptation.

    Attributes:
        scores: For each adapted cell, and the one that is not adapted, the scores of the subjects that all have.
    """

    scores: dict[Cell, np.ndarray]

    @property
    def baseline(self) -> Cell | None:
        return next((cell for cell in self.scores if cell.adapt == "none"), None)

    @property
    def subjects(self) -> int:
        return len(next(iter(self.scores.values())))

    def series(self, adapt: str) -> list[Cell]:
        return sorted((cell for cell in self.scores if cell.adapt == adapt), key=lambda cell: cell.calibration or 0)

    def against_baseline(self) -> dict[Cell, tuple[Comparison, float]]:
        """Each adapted cell's test, with its p after Holm's correction."""
        if (baseline := self.baseline) is None:
            return {}
        tests = {cell: compare(x, self.scores[baseline]) for cell, x in self.scores.items() if cell != baseline}
        return dict(zip(tests, zip(tests.values(), holm([x.p for x in tests.values()]), strict=True), strict=True))

    def smallest_enough(self, adapt: str) -> Cell | None:
        """The fewest trials that are not significantly worse than the most. None if that cannot be tested.

        The tests are not corrected, since a correction would only make fewer trials look enough.
        """
        cells = self.series(adapt)
        if len(cells) < 2 or smallest_p(self.subjects, 1) >= ALPHA:
            return None
        tests = ((cell, compare(self.scores[cell], self.scores[cells[-1]])) for cell in cells)
        return next(cell for cell, test in tests if test.p >= ALPHA or test.difference >= 0)


def curves(results: Results) -> list[Curve]:
    """One for each method, at the setting with the best validation score."""
    found = []
    for method in dict.fromkeys(cell.method for cell in results.scored if results.set_aside):
        families: dict[Cell, list[Cell]] = {}
        for cell in (cell for cell in results.scored if cell.method == method):
            families.setdefault(cell.parent.changed(align=False), []).append(cell)
        if not families:
            continue
        cells = max(families.values(), key=lambda own: (len(own), results.scores(own[-1], "val_accuracy").mean()))
        scores = np.array([results.by_subject(cell) for cell in cells])
        if (shared := ~np.isnan(scores).any(0)).any():
            found.append(Curve(dict(zip(cells, scores[:, shared], strict=True))))
    return found
