"""Printing. Results go to standard output; progress and warnings to standard error."""

import contextlib
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mijax.text import say

if TYPE_CHECKING:
    from mijax.decoding.checkpoint import Checkpoint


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
def telling_warnings(at_once: bool = False) -> Iterator[None]:
    """Says a checkpoint's warnings in the form of the commands' own: each once at the end, or all `at_once`."""
    from mijax.decoding.checkpoint import SignalWarning

    caught: dict[str, None] = {}

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is SignalWarning and at_once:
            say(f"Warning: {message}")
        elif category is SignalWarning:
            caught[str(message)] = None

    with warnings.catch_warnings():
        warnings.simplefilter("always", SignalWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield
    for text in caught:
        say(f"Warning: {text}")


def opened_checkpoint(path: Path, sliding: bool) -> tuple[Path, "Checkpoint"]:
    """Its folder too. It says what whoever predicts with it should know."""
    from mijax.decoding.checkpoint import load_checkpoint
    from mijax.decoding.stored_model import checkpoint_folder

    with telling_warnings():
        checkpoint = load_checkpoint(folder := checkpoint_folder(path))
    if checkpoint.simulated:
        say("Note: this checkpoint was trained on simulated data.")
    if needed := checkpoint.trials_to_align:
        seconds = needed * (checkpoint.segment[1] - checkpoint.segment[0])
        start = f" Sliding windows therefore start after {seconds:g} s, unless you run `mijax adapt` first." * sliding
        say(f"Note: this checkpoint is fitted to each session's own trials, which needs {needed} or more.{start}")
    return folder, checkpoint
