"""What a live decoder shows: a panel on a terminal, and plain lines elsewhere."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator

from rich.bar import Bar
from rich.columns import Columns
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from mijax.decoding.stream import Fate
from mijax.live.decoder import Decision, Decoder
from mijax.text import counted, say

PANEL_SECONDS, LINE_SECONDS, SKIPPING_SECONDS = 0.2, 10.0, 5.0
COLOURS = {"good": "green", "interpolated": "yellow"}


class Display:
    """It draws only between windows, and in the decoder's own thread, so that it never holds a probability up."""

    def __init__(self, panel: Live | None) -> None:
        self._panel, self._next, self._is_new = panel, 0.0, False
        self._latest: Decision | None = None
        self._command, self._state = "none yet", ""
        self._skipped, self._next_skipping = 0, 0.0

    def take(self, decision: Decision) -> None:
        self._latest, self._is_new = decision, True
        self._skipped += decision.window.fate is Fate.SKIPPED
        if decision.command:
            self._command = f"{decision.command} at {decision.window.time:.2f} s"
            print(f"Command: {self._command}", flush=True)

    def refresh(self, decoder: Decoder, state: str) -> None:
        now = time.monotonic()
        if self._skipped and now >= self._next_skipping:
            say(f"Warning: Decoding fell behind, and skipped {counted(self._skipped, 'window')}. Try a longer --step.")
            self._skipped, self._next_skipping = 0, now + SKIPPING_SECONDS
        if not self._latest or not ((self._is_new and now >= self._next) or state != self._state):
            return
        self._next, self._is_new, self._state = now + (PANEL_SECONDS if self._panel else LINE_SECONDS), False, state
        window, channels = self._latest.window, decoder.stream.watch.channel_states()
        values = dict(zip(decoder.classes, window.probabilities.tolist(), strict=True))
        # Old values must not pass for the present ones.
        values = {name: math.nan if state == "away" else x for name, x in values.items()}
        title = f"{decoder.origin.name}, {state}: {window.time:.1f} s, {window.fate}"
        if self._panel:
            self._panel.update(self._drawn(title, values, channels), refresh=True)
        elif state != "away":
            shares = "".join(f"; {name} {x:.2f}" for name, x in values.items() if not math.isnan(x))
            say(f"{title}{shares}. Channels: {', '.join(f'{name} {x[0]}' for name, x in channels.items())}.")

    def _drawn(self, title: str, values: dict[str, float], channels: dict[str, tuple[str, float]]) -> Group:
        bars = Table.grid(padding=(0, 1))
        for name, x in values.items():
            known = not math.isnan(x)
            bars.add_row(
                Text(name), Bar(1, 0, x if known else 0, width=40, bgcolor="grey23"), f"{x:.2f}" if known else ""
            )
        cells = [
            Text(f"{name} {deviation:.3g} µV" if state == "good" else f"{name} {state}", COLOURS.get(state, "bold red"))
            for name, (state, deviation) in channels.items()
        ]
        return Group(
            Text(title, "bold"),
            bars,
            Text(f"Latest command: {self._command}"),
            Columns(cells, equal=True, padding=(0, 3)),
        )


@contextlib.contextmanager
def displaying() -> Iterator[Display]:
    if not sys.stderr.isatty():
        yield Display(None)
        return
    with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=sys.stdout.isatty()) as panel:
        yield Display(panel)
