"""Delimited text as people save it: any delimiter, decimal commas, title rows, empty rows, other letter case."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.text import read_text

DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 200
MOST_LINES_IN_A_CELL = 50
MISSING = ("", "nan", "n/a", "na", "null", "#n/a")
_NUMBER = re.compile(r"[-+−]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"%|sep=|#(?!N/A|[A-Z/0]+[!?]|\d)")  # A spreadsheet's #VALUE! starts no comment.
_UNIT = re.compile(r"(?i)[(\[]?(-*|s|secs?|seconds|samples|text)[)\]]?")  # Units may stand in a row below the header.
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]) *"[^"]*$')


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def column_key(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name.strip().casefold())


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _delimiter(lines: list[str]) -> str:
    """The first that splits most lines into equally many cells."""
    for delimiter in DELIMITERS:
        width, count = Counter(len(_cells(line, delimiter)) for line in lines).most_common(1)[0]
        if width > 1 and (count >= len(lines) / 2 or sum(delimiter in line for line in lines) > len(lines) / 2):
            return delimiter
    return ","


@dataclass
class Table:
    """`preamble` has the comments and titles, and `empty_lines` the numbers of the lines that hold only delimiters."""

    path: Path
    preamble: list[str]
    header: list[str] | None
    rows: list[str]
    line_numbers: list[int]
    delimiter: str
    notes: list[str] = field(default_factory=list)
    empty_lines: list[int] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.header or self.cells(0))

    def cells(self, row: int) -> list[str]:
        return _cells(self.rows[row], self.delimiter)

    def holds_numbers(self, column: int) -> bool:
        """As opposed to clock times or remarks, going by the first rows."""
        first = (self.cells(row)[column : column + 1] for row in range(min(len(self.rows), 10)))
        return any(is_number(cell) for cells in first for cell in cells)

    def find(self, names: Collection[str]) -> int | None:
        """The column that has the first of these names to occur."""
        keys = list(map(column_key, self.header or ()))
        name = next((name for name in names if name in keys), None)
        if name is not None and keys.count(name) > 1:
            raise InputError(f"{self.path} has several columns called {name!r}. Rename or remove all but one.")
        return None if name is None else keys.index(name)

    def _parse(self, columns: list[int], **how: Any) -> Any:
        import pandas as pd

        names = range(max(self.width, len(self.cells(0))))
        text = io.StringIO("\n".join(self.rows))
        used = columns if len(self.cells(0)) >= self.width else None  # pandas refuses to pick from short rows
        frame = pd.read_csv(text, sep=self.delimiter, names=names, usecols=used, skipinitialspace=True, **how)
        return frame[columns]

    def texts(self, column: int) -> np.ndarray:
        cells = self._parse([column], dtype=str, keep_default_na=False)[column].fillna("").str.strip()
        # NumPy's usual type of text would pad every cell to the length of the longest.
        return cells.where(~cells.str.casefold().isin(MISSING), "").to_numpy(object).astype(np.dtypes.StringDType())

    def numbers(self, columns: list[int]) -> np.ndarray:
        """(row, column), with NaN for empty cells."""
        try:
            return self._parse(columns, dtype=float).to_numpy()
        except ValueError:
            return self._spelled_numbers(np.stack([self.texts(column) for column in columns], 1))

    def codes(self, column: int) -> np.ndarray:
        """Numbers if all of the column's cells are, else text."""
        cells = self.texts(column)
        return self.numbers([column])[:, 0] if all(is_number(x) for x in set(cells.tolist()) if x) else cells

    def times(self, column: int) -> np.ndarray:
        """Numbers as they are, and times of day, with or without a date, in seconds. Else NaN."""
        if self.holds_numbers(column):
            return self.numbers([column])[:, 0]
        found = (_TIME_OF_DAY.search(cell) for cell in self.texts(column).tolist())
        seconds = np.array(
            [3600 * int(m[1]) + 60 * int(m[2]) + float(m[3].replace(",", ".")) if m else np.nan for m in found]
        )
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=86400)  # A clock time starts anew at midnight.
        return seconds

    def _spelled_numbers(self, cells: np.ndarray) -> np.ndarray:
        """Numbers with decimal commas or grouped digits. All of a table's must agree on the decimal mark."""
        cells = np.strings.replace(np.strings.replace(cells, "−", "-"), "\uff0e", ".")
        unclear = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
        marked = (cell for cell in map(str, cells.flat) if not unclear.fullmatch(cell) and re.search("[.,]", cell))
        clear = next(marked, None)
        if clear is not None:
            decimal = re.findall("[.,]", clear)[-1]
            decimal = decimal if clear.count(decimal) == 1 else ".,".replace(decimal, "")
        else:
            decimal = "," if self.delimiter == ";" else ""
        grouping, point = (r"[.' ]", ",") if decimal == "," else (r"[,' ]" if decimal else r"[' ]", r"\.")
        valid = re.compile(rf"[-+]?(\d*|\d{{1,3}}({grouping}\d{{3}})+)({point}\d*)?([eE][-+]?\d+)?")
        values = np.full(cells.shape, np.nan)
        for (row, column), cell in np.ndenumerate(cells):
            if cell and not (valid.fullmatch(cell) and is_number(cell)):
                problem = "has an ambiguous decimal mark" if is_number(cell) else "is not a number"
                raise InputError(
                    f"{self.path}, line {self.line_numbers[row]}: {str(cell)!r} {problem}. "
                    "Write plain numbers with one decimal mark throughout, such as 1234.5."
                )
            if cell:
                values[row, column] = float(re.sub(grouping, "", cell).replace(",", "."))
        return values


def _delimiters(line: str) -> list[int]:
    return [line.count(delimiter) for delimiter in ",;|\t"]


def _quoted_line(path: Path, raw: list[str], first: int) -> tuple[str, int]:
    """Of a line that leaves a quotation open: the whole line, and how many more lines of the file belong to it."""
    line, following = raw[first], raw[first + 1 : first + MOST_LINES_IN_A_CELL]
    before, _, quoted = line.rpartition('"')
    counts = zip(_delimiters(before), _delimiters(following[0] if following else line), strict=True)
    if any(own and below >= own for own, below in counts):  # The next line is a row of its own, so the mark is a stray.
        return before + re.sub(r"[,;|\t](?=.*[^\W\d])", " ", quoted), 0
    for count, later in enumerate(following, 1):
        line = f"{line} {later.strip(' ')}"
        if later.count('"') % 2:
            return line, count
    raise InputError(f"{path}, line {first + 1}: a quotation mark is opened and never closed. Remove it.")


def _comments_and_lines(path: Path, text: str) -> tuple[list[str], list[tuple[int, str]], list[int]]:
    """Lines come with their numbers, and a line break within quotes becomes a space.

    Of empty rows only numbers stay.
    """
    comments, lines, empty, raw = [], [], [], text.split("\n")
    numbered = enumerate(raw, 1)
    for number, line in numbered:
        line = line.strip(" ")
        if _COMMENT.match(line):
            comments.append(line)
        elif line.strip(' \t,;|"'):
            if line.count('"') % 2 and _OPEN_QUOTE.search(line):
                line, more = _quoted_line(path, raw, number - 1)
                list(itertools.islice(numbered, more))
            lines.append((number, line))
        elif line:
            empty.append(number)
    return comments, lines, empty


def read_table(path: Path, header_names: Collection[str] = ()) -> Table:
    """The header is the first row with one of `header_names` or, given none, the row before the first of numbers."""
    if path.is_file():
        require_memory(12 * path.stat().st_size, f"Reading {path}", "Split it, or convert it to EDF or FIF.")
    notes: list[str] = []
    preamble, lines, empty = _comments_and_lines(path, read_text(path, notes))
    if any(line.startswith("%OpenBCI") for line in preamble) and lines and ", " in lines[-1][1]:
        lines = [(n, line.replace(", ", ";")) for n, line in lines]  # some locales also wrote decimal commas
    if not lines:
        return Table(path, preamble, None, [], [], ",")
    try:
        delimiter = _delimiter([line for _, line in lines[:SAMPLE_LINES]])
        head = [_cells(line, delimiter) for _, line in lines[:SAMPLE_LINES]]
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}).") from None

    def filled(cells: list[str]) -> int:
        return sum(map(bool, cells))

    if header_names:
        named = [n for n, cells in enumerate(head) if any(column_key(cell) in header_names for cell in cells)]
        start = max(named, key=lambda n: filled(head[n]) > 1) + 1 if named else len(lines)
        header = head[start - 1] if named else None
        if start < len(head) and all(_UNIT.fullmatch(cell) for cell in head[start]):
            del lines[start]
    else:
        usual = Counter(map(filled, head)).most_common(1)[0][0]
        numeric = (n for n, cells in enumerate(head) if sum(map(is_number, cells)) > max(usual, filled(cells)) / 2)
        start = next(numeric, len(lines))
        if start + 1 < len(head) and _heads(head[start], head[start + 1]):
            start += 1
        headers = [cells for cells in head[:start] if filled(cells) >= usual - 1 and filled(cells) > usual / 2]
        header = max(headers, key=filled) if headers and start < len(lines) else None
        commented = _cells(preamble[-1].lstrip("#% "), delimiter) if preamble else []
        if header is None and len(commented) == usual and start < len(lines):  # NumPy's savetxt comments its header.
            header = commented
    preamble += [line for _, line in lines[:start]]
    body = [(n, line) for n, line in lines[start:] if header is None or not start or line != lines[start - 1][1]]
    table = Table(path, preamble, header, [line for _, line in body], [n for n, _ in body], delimiter, notes, empty)
    _name_the_nameless(table)
    _require_even_rows(table)
    return table


def _heads(cells: list[str], below: list[str]) -> bool:
    """Whether a row that is mostly numbers is a header all the same, as with channels called 1, 2, 3."""
    return any(
        a.casefold() not in MISSING and not is_number(a) and is_number(b) for a, b in zip(cells, below, strict=False)
    )


def _name_the_nameless(table: Table) -> None:
    """A header may lack a name for the row numbers before the columns, as R writes it, or for a column after them."""
    sample = [table.cells(row) for row in range(min(len(table.rows), SAMPLE_LINES))]
    if not table.header or len(sample) < 2 or any(len(cells) != table.width + 1 for cells in sample):
        return
    numbered = [cells[0] for cells in sample] in ([str(n + k) for n in range(len(sample))] for k in (0, 1))
    points = any("." in cell for cells in sample for cell in cells if is_number(cell))
    if (table.delimiter != "," or points) and any(
        cells[-1] for cells in sample
    ):  # Otherwise decimal commas may be the cause.
        counts_itself = column_key(table.header[0]) in ("index", "sample", "sample index", "counter", "trial")
        table.header = ["", *table.header] if numbered and not counts_itself else [*table.header, ""]


def _require_even_rows(table: Table) -> None:
    """Unquoted decimal commas would shift every later column."""
    for row, line in enumerate(table.rows):
        if line.count(table.delimiter) >= table.width and any(table.cells(row)[table.width :]):
            raise InputError(
                f"{table.path}, line {table.line_numbers[row]} has {len(table.cells(row))} values for {table.width} "
                "columns. If its numbers have decimal commas, save it with semicolons between the columns."
            )
