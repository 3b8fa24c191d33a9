"""BIDS sidecars. The events table is read like any other, so only the channels' are needed here."""

import re
from pathlib import Path
from typing import Any

from mijax.reading.recording import Recording
from mijax.reading.text.delimited import read_table


def is_bids(path: Path) -> bool:
    return re.fullmatch(r"sub-.*_eeg\.[a-z]+", path.name) is not None and path.parent.name == "eeg"


def open_with_sidecars(path: Path) -> Any:
    """None where mne-bids refuses some sidecar, as for a code page or a column that it does not expect."""
    import mne_bids

    try:
        return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path.absolute(), check=False))
    except Exception:
        return None


def apply_channels_table(recording: Recording) -> None:
    path = recording.path.with_name(recording.path.stem.removesuffix("eeg") + "channels.tsv")
    table = read_table(path, ["name"]) if path.is_file() else None
    if table is None or not table.rows:
        recording.warnings.append(f"{recording.path}: of its BIDS sidecars, only events.tsv could be applied.")
        return
    columns = (table.find([name]) for name in ("name", "type", "status"))
    rows = zip(*([""] * len(table.rows) if c is None else table.texts(c).tolist() for c in columns), strict=True)
    for name, kind, status in (row for row in rows if row[0] in recording.channels):
        position = recording.channels.index(name)
        if "eog" in kind.casefold():
            recording.eog.append(position)
        elif kind.casefold() not in ("", "eeg", "ecog", "seeg"):
            recording.auxiliary.append(position)
        if status.casefold() == "bad":
            recording.bad.append(position)
