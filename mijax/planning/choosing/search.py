"""Draws the settings of a search. They follow from the seed alone, so no score of any subject has a say."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from mijax.settings.spans import Span

Space = Mapping[str, Sequence[Any]]  # For each setting of one method, its values. Any of them may be a `Span`.
Point = dict[str, Any]
MOST_DRAWS_PER_SETTING = 64


def size_of(spaces: Sequence[Space]) -> float:
    """The number of their points. A span counts as endless."""
    if any(isinstance(value, Span) for space in spaces for values in space.values() for value in values):
        return math.inf
    return sum(math.prod(map(len, space.values())) for space in spaces)


def combinations(space: Space) -> list[Point]:
    return [dict(zip(space, values, strict=True)) for values in itertools.product(*space.values())]


def _value(values: Sequence[Any], share: float) -> Any:
    number, within = divmod(share * len(values), 1)
    value = values[int(number)]
    return value.at(within) if isinstance(value, Span) else value


def drawn(spaces: Sequence[Space], count: int, seed: int) -> list[list[Point]]:
    """So many different points in all, or fewer if the spaces have no more. A larger count adds to those of a smaller.

    Sobol's sequence spreads them more evenly than chance would.
    """
    from scipy.stats import qmc

    if size_of(spaces) <= count:
        return list(map(combinations, spaces))
    varied = sorted({name for x in spaces for name, values in x.items() if values[1:] or isinstance(values[0], Span)})
    sequence = qmc.Sobol(len(varied) + 1, rng=seed).random_base2((MOST_DRAWS_PER_SETTING * count).bit_length())
    found: dict[tuple[int, str], Point] = {}
    for which, *others in map(list, sequence):
        number, shares = int(which * len(spaces)), dict(zip(varied, map(float, others), strict=True))
        point = {name: _value(values, shares.get(name, 0.0)) for name, values in spaces[number].items()}
        found[number, repr(point)] = point
        if len(found) == count:
            break
    return [[point for (own, _), point in found.items() if own == number] for number in range(len(spaces))]
