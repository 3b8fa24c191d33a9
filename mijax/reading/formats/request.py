"""What a format's reader is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mijax.reading.identity import Identity
from mijax.reading.options import ReadOptions
from mijax.reading.recording import Recording
from mijax.trials.trials import Trials


@dataclass(frozen=True)
class Request:
    path: Path
    kind: str  # This is the format, as `discovery.sniff` names it.
    options: ReadOptions
    scheme: Identity | None  # what a known naming scheme says of the file
    namesakes: Callable[[str], list[Path]]  # It finds the nearby files of a given name, closest first.


Content = list[Recording] | Trials
