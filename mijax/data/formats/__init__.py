"""One module per format. A reader takes a file and returns its recordings, or its finished `Trials`."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mijax.data.identity import Identity
from mijax.data.options import ReadOptions
from mijax.data.recording import Recording
from mijax.data.trials import Trials


@dataclass(frozen=True)
class Request:
    path: Path
    kind: str  # as `discovery.sniff` names it
    options: ReadOptions
    scheme: Identity | None  # what a known naming scheme says of the file
    namesakes: Callable[[str], list[Path]]  # a file name → the nearby files that have it, closest first


Content = list[Recording] | Trials
# Imported on demand: MNE and pandas are slow to import.
READERS = {
    **dict.fromkeys(("edf", "bdf", "gdf", "vhdr", "fif", "fif.gz"), "mne_files"),
    "mat": "matlab",
    "npz": "npz",
    "text": "text",
}


def read(request: Request) -> Content:
    return importlib.import_module(f"{__name__}.{READERS[request.kind]}").read(request)
