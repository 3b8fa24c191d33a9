"""Rows of a table of signals that are not one sample each: empty ones, and ones that were written twice."""

from collections import Counter

import numpy as np

from mijax.reading.recording import Recording
from mijax.reading.text.delimited import Table
from mijax.text import counted

REACH = 512  # A logger repeats a packet within so many rows.
MOST_REPEATS = 3  # A row that occurs more often is a flat signal.
CHANCE = 0.001  # If more than this share of the rows recur far apart, the values are too coarse to tell a repeat by.


def _first_occurrences(rows: list) -> np.ndarray:
    seen: dict[object, int] = {}
    return np.array([seen.setdefault(row, number) for number, row in enumerate(rows)])


def repeated_rows(table: Table, signal: list[int]) -> np.ndarray:
    """A mask of the rows that repeat one just before them, letter for letter."""
    numbers = np.arange(len(table.rows))
    if len(set(table.rows)) == len(numbers):
        return np.zeros(len(numbers), bool)
    firsts = _first_occurrences(table.rows)
    alike = _first_occurrences([row.tobytes() for row in np.ascontiguousarray(table.numbers(signal))])
    lags, few = numbers - firsts, np.bincount(alike)[alike] <= MOST_REPEATS
    repeated = (lags > 0) & (lags <= REACH) & few
    by_chance = (numbers - alike > 0) & few & ~repeated
    # One equal row can be chance, but not two in turn at one distance, nor many where no others recur.
    in_turn = repeated & np.append(False, repeated[:-1] & (lags[1:] == lags[:-1]))
    if by_chance.mean() > CHANCE or len(signal) < 2:
        return np.zeros(len(numbers), bool)
    return repeated if repeated.mean() > 100 * CHANCE else in_turn | np.append(in_turn[1:], False)


def without_rows(table: Table, dropped: np.ndarray) -> None:
    table.rows = [row for row, drop in zip(table.rows, dropped, strict=True) if not drop]
    table.line_numbers = np.array(table.line_numbers)[~dropped].tolist()


def account_for_rows(recording: Recording, table: Table, repeated_lines: np.ndarray, timed: bool) -> None:
    """Empty rows are missing samples.

    If the table is `timed`, by stamps or a counter, those have shown them already.
    """
    lines, empty = np.array(table.line_numbers), np.array(table.empty_lines, int)
    empty = empty[(lines[0] < empty) & (empty < lines[-1])]
    breaks = Counter(lines.searchsorted(empty).tolist())
    if timed or len(breaks) > len(lines) / 3:  # A row after nearly every sample is only spacing.
        empty = empty[:0]
    if len(empty):
        recording.add_breaks(breaks)
        recording.warnings.append(
            f"{table.path}: empty rows are taken to be missing samples ({len(empty):,}, the first in line {empty[0]})."
        )
    if len(repeated_lines):
        recording.warnings.append(
            f"{table.path}: {counted(len(repeated_lines), 'row')} repeat earlier ones, as when packets are written "
            f"twice, and are left out. The first is line {repeated_lines[0]}."
        )
    if len(empty) or len(repeated_lines):
        everything = np.sort(np.concatenate([lines, empty, repeated_lines]))
        recording.row_samples = np.where(np.isin(everything, empty), -1, lines.searchsorted(everything, "right") - 1)
