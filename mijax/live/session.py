"""The loop of a live decoder: samples in, and decisions out to whoever wants them."""

import contextlib
import functools
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from mijax.decoding.prediction import LIVE_COLUMN
from mijax.files import writing_to
from mijax.live.decoder import Decision, Decoder, header
from mijax.live.display import Display
from mijax.live.sources import Source
from mijax.text import csv_text

LATE_SECONDS = 0.5  # Samples that have waited so long are no longer worth decoding, unless they are the latest.
Publish = Callable[[Decision, float | None], None]
Log = Callable[[list], None]


@contextlib.contextmanager
def stopped_by_signals() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only set the event, so that what has arrived is still decoded and logged."""
    stop, is_main = threading.Event(), threading.current_thread() is threading.main_thread()
    before = {x: signal.signal(x, lambda *_: stop.set()) for x in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def logging_to(out: Path | None, classes: Sequence[str], stamped: bool) -> Iterator[Log]:
    """Each row goes to the system at once and whole, so that even a killed process leaves all of them."""
    if out is None:
        yield lambda row: None
        return
    with writing_to(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        file = out.open("wb", buffering=0)

    def log(row: list) -> None:
        with writing_to(out):
            file.write(csv_text([row]).encode(errors="backslashreplace"))

    with file:
        log([*header(classes), *[LIVE_COLUMN] * stamped])
        yield log


def _is_late(arrived: float) -> bool:
    return time.perf_counter() - arrived > LATE_SECONDS


def decode(
    source: Source, decoder: Decoder, publish: Publish, log: Log, display: Display, stop: threading.Event
) -> Counter[str]:
    """Runs until the source ends or is stopped. It counts the windows of each fate, and the `commands`."""
    counts, seen = Counter[str](), 0
    for chunk in source.chunks(stop):
        for decision in decoder.decisions(chunk.samples, functools.partial(_is_late, chunk.arrived)):
            window = decision.window
            stamp = None if chunk.stamps is None else float(chunk.stamps[window.end - 1 - seen])
            publish(decision, stamp)
            log([*decoder.row(decision), *([] if stamp is None else [round(stamp, 6)])])
            counts.update([window.fate, *["commands"] * bool(decision.command)])
            display.take(decision)
        seen += chunk.samples.shape[1]
        display.refresh(decoder, source.state)
    return counts
