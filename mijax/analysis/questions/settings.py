"""How the settings of a nested choice scored, and which of them mattered."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.analysis.results import Results, differing
from mijax.settings.cell import Cell

MOST_LEVELS = 9  # A number with more different values than this is cut into thirds.


@dataclass(frozen=True)
class InnerScore:
    """A setting's balanced accuracy for one subject, in the models of one round that left that subject out."""

    round: int
    setting: Cell
    subject: str
    score: float


def inner_scores(results: Results, contest: Mapping[str, Any]) -> list[InnerScore]:
    settings = [Cell.from_json(cell, results.directory.path) for cell in contest["settings"]]
    return [InnerScore(number, settings[place], subject, x) for number, place, subject, x in contest["scores"]]


def quoted_contest(results: Results) -> Mapping[str, Any]:
    """The contest that chose for the score to quote."""
    access, contests = results.comparable[0].terms[1:], results.manifest["contests"]
    return next(own for own in contests if Cell.from_json(own["settings"][0]).terms[1:] == access)


def mean_by_setting(scores: list[InnerScore], number: int) -> dict[Cell, float]:
    """Of those that took part in that round."""
    found: dict[Cell, list[float]] = {}
    for own in (own for own in scores if own.round == number):
        found.setdefault(own.setting, []).append(own.score)
    return {cell: float(np.mean(values)) for cell, values in found.items()}


@dataclass(frozen=True)
class Influence:
    """What one setting does to the scores.

    Attributes:
        values, scores: Those of each cell that has the setting.
        levels: For each cell, the number of the group that its value falls into.
        share: The share of the scores' variance that lies between those groups, less what chance would put there.
    """

    name: str
    values: list[Any]
    scores: np.ndarray
    levels: np.ndarray
    is_range: bool
    share: float


def explained_share(levels: np.ndarray, scores: np.ndarray) -> float:
    """This is the ω² of a one-way analysis of variance, and not below 0."""
    groups = [scores[levels == level] for level in np.unique(levels)]
    total, within = scores.var() * len(scores), sum(own.var() * len(own) for own in groups)
    if not total:
        return 0.0
    noise = within / (len(scores) - len(groups)) if len(scores) > len(groups) else 0.0
    return max(float((total - within - (len(groups) - 1) * noise) / (total + noise)), 0.0)


def _influence(name: str, scores: Mapping[Cell, float]) -> Influence:
    values = [cell.columns()[name] for cell in scores]
    numeric = all(isinstance(value, int | float) for value in values)
    if is_range := numeric and len(set(values)) > min(MOST_LEVELS, max(len(values) // 2, 3)):
        levels = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
    else:
        distinct = sorted(set(values)) if numeric else list(dict.fromkeys(values))
        levels = np.array(list(map(distinct.index, values)))
    own = np.array(list(scores.values()))
    return Influence(name, values, own, levels, is_range, explained_share(levels, own))


def influences(scores: Mapping[Cell, float]) -> list[Influence]:
    """The greatest comes first. Each is judged on what those before it leave unexplained.

    Otherwise a setting would get the credit for another that happened to be drawn along with it.
    """
    methods = dict.fromkeys(cell.method for cell in scores)
    varied = {method: differing([cell for cell in scores if cell.method == method]) for method in methods}
    having = {name: [x for x in scores if name in varied[x.method]] for name in sorted(set().union(*varied.values()))}
    having |= {"method": list(scores)} if len(methods) > 1 else {}
    left, total, found = dict(scores), np.var(list(scores.values())) * len(scores), []
    while having:
        rivals = [_influence(name, {cell: left[cell] for cell in cells}) for name, cells in having.items()]
        explained = [own.share * own.scores.var() * len(own.scores) for own in rivals]
        best = rivals[int(np.argmax(explained))]
        cells = having.pop(best.name)
        for cell, level in zip(cells, best.levels, strict=True):
            left[cell] -= best.scores[best.levels == level].mean() - best.scores.mean()
        shown = np.array([scores[cell] for cell in cells])
        found.append(dataclasses.replace(best, scores=shown, share=float(max(explained) / total) if total else 0.0))
    return found
