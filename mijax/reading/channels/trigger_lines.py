"""A hardware trigger is several lines, one for each bit. They do not switch at once, and not all carry the cue."""

import functools
import operator
from collections.abc import Collection

import numpy as np

SHORTEST_CODE = 3  # Only where codes last so many samples does one of a single sample stand out.
CUE_LINES = 8  # A parallel port has so many, and buttons are usually wired above them.


def _runs(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each stretch of equal codes."""
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    return codes[starts], np.diff(starts, append=len(codes))


def settled(codes: np.ndarray, longest: int = 1) -> tuple[np.ndarray, int]:
    """Removes the codes that show for up to `longest` samples while the lines switch, and counts them.

    Such a code has only bits of the codes before and after it, and all the bits that those two share.
    """
    values, lengths = _runs(codes)
    lasting = (lengths >= SHORTEST_CODE * longest) & (values != 0)
    if len(values) < 3 or lasting.sum() < (values != 0).sum() / 4:
        return codes, 0
    before, own, after = values[:-2], values[1:-1], values[2:]
    between = (own & ~(before | after) == 0) & (before & after & ~own == 0)
    passing = np.flatnonzero((lengths[1:-1] <= longest) & (own != 0) & between & (lasting[:-2] | lasting[2:])) + 1
    for run in passing:
        values[run] = values[run - 1]
    return np.repeat(values, lengths), len(passing)


def without_other_lines(codes: np.ndarray, cues: Collection[int]) -> tuple[np.ndarray, int]:
    """Clears the bits that another source sets while a cue's code is on the lines. Also returns those bits.

    Any code is some sum of bits, so bits are cleared only where they are seen to switch on their own.
    """
    values, lengths = _runs(codes)
    used, cleared = functools.reduce(operator.or_, cues, 0), 0
    edges = np.flatnonzero(np.diff(values != 0, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in edges[edges[:, 1] - edges[:, 0] > 1].tolist():
        stretch = values[start:stop].tolist()
        for place, code in enumerate(stretch):
            cue, other = code & used, code & ~used
            if cue in cues and other > 0:
                returns = cue in stretch[:place] and cue in stretch[place:] and {x & used for x in stretch} == {cue}
                above = other >> CUE_LINES << CUE_LINES == other and (cue in stretch or other in stretch)
                if above or (returns and start > 0 and stop < len(values)):
                    values[start + place], cleared = cue, cleared | other
    return np.repeat(values, lengths), cleared
