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
    kind: str  # as `discovery.sniff` names it
    options: ReadOptions
    scheme: Identity | None  # what a known naming scheme says of the file
    namesakes: Callable[[str], list[Path]]  # a file name → the nearby files that have it, closest first


Content = list[Recording] | Trials
