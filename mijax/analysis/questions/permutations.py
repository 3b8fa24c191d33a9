"""The score to quote under permuted labels."""

from dataclasses import dataclass

import numpy as np

from mijax.analysis.results import Results
from mijax.analysis.selection import ValidationChoice
from mijax.planning.choosing.permutations import permuted_key


@dataclass(frozen=True)
class Null:
    """Scores by permutation, of which 0 is the true labels. One is NaN if every job failed.

    Attributes:
        quoted: The score to quote.
        winning: That of the cell with the best test score.
    """

    quoted: np.ndarray
    winning: np.ndarray

    @property
    def permuted(self) -> np.ndarray:
        return self.quoted[1:][~np.isnan(self.quoted[1:])]

    @property
    def as_good(self) -> int:
        return int((self.permuted >= self.quoted[0] - 1e-12).sum())

    @property
    def p(self) -> float:
        """The true labels count as one of the permutations, so it is never 0."""
        return (1 + self.as_good) / (1 + len(self.permuted))


def _scores(results: Results) -> tuple[float, float]:
    if not results.scored:
        return np.nan, np.nan
    quoted = np.mean(list(ValidationChoice(results, results.comparable).scores.values()))
    return float(quoted), max(float(results.scores(cell).mean()) for cell in results.comparable)


def null_of(results: Results) -> Null | None:
    """Each permutation is read as a run of its own, by the same code. It is None until all of them are finished."""
    manifest, found = results.manifest, []
    if not (manifest.get("permutations") and results.scored and results.directory.is_complete(manifest)):
        return None
    for number, places in enumerate(manifest["permutations"], 1):
        jobs = (manifest["repeated_jobs"][place] for place in places)
        own = manifest | {"jobs": [job | {"key": permuted_key(job["key"], number)} for job in jobs]}
        found.append(_scores(Results(results.directory, own)))
    null = Null(*np.transpose([_scores(results), *found]))
    return null if len(null.permuted) else None
