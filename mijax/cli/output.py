"""Printing. Results go to standard output; progress and warnings to standard error."""

import contextlib
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mijax.text import say


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for number, name in enumerate(header):
        table.add_column(name, justify="left" if number < text_columns else "right")
    for row in rows:
        table.add_row(*("" if cell is None else str(cell) for cell in row))
    # As wide as it needs: rich would otherwise cut numbers short to fit the terminal.
    Console(width=10**5, markup=False, emoji=False, highlight=False).print(table)


@contextlib.contextmanager
def telling_warnings() -> Iterator[None]:
    """Says each of a checkpoint's warnings once, in the form of the commands' own."""
    from mijax.decoding.checkpoint import SignalWarning

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SignalWarning)
        yield
    for text in dict.fromkeys(str(x.message) for x in caught if x.category is SignalWarning):
        say(f"Warning: {text}")
