"""A table, and its CSV, Markdown and LaTeX forms. Names stay text in each."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.text import csv_text

_LATEX = {x: "\\" + x for x in "&%$#_{}"} | {x: "{" + x + "}" for x in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "×": r"$\times$", "µ": r"$\mu$", "\n": " "}


@dataclass(frozen=True)
class Number:
    """A formatted number. Unlike text, a negative one needs no guarding against spreadsheets."""

    text: str

    def __str__(self) -> str:
        return self.text


def number(value: float, digits: int = 1) -> Number:
    return Number("" if np.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f}")


def percent(value: float) -> Number:
    return number(100 * value)


def p_value(value: float) -> Number:
    return Number(f"{value:.3f}" if value >= 0.001 else f"{value:.1e}")


def interval(bounds: tuple[float, float]) -> str:
    return " to ".join(str(percent(bound)) for bound in bounds)


def mean_and_deviation(scores: np.ndarray) -> str:
    return f"{percent(scores.mean())} ± {percent(scores.std(ddof=1))}" if len(scores) > 1 else str(percent(scores[0]))


@dataclass(frozen=True)
class Notes:
    lines: list[str]


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    header: list[str]
    rows: list[list[Any]]

    def csv(self) -> str:
        return csv_text([self.header, *self.rows])

    def markdown(self) -> str:
        def escaped(cell: Any) -> str:
            return re.sub(r"([\\|`*_<>\[\]&$~])", r"\\\1", " ".join(str(cell).split()))

        lines = [list(map(escaped, row)) for row in (self.header, *self.rows)]
        lines.insert(1, [":--", *["--:"] * (len(self.header) - 1)])
        return "\n".join([escaped(self.caption), "", *(f"| {' | '.join(line)} |" for line in lines), ""])

    def latex(self) -> str:
        """Needs no package."""

        def escaped(cell: Any) -> str:
            return "".join(_LATEX.get(character, character) for character in str(cell))

        header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in (self.header, *self.rows))
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{escaped(self.caption)}}}"]
        body = [
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            r"\hline",
            header,
            r"\hline",
            *rows,
            r"\hline",
        ]
        return "\n".join([*opening, *body, r"\end{tabular}", r"\end{table}", ""])
