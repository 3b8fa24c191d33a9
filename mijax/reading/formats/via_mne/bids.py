"""BIDS sidecars. The events table is read like any other, so it is not needed here."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

from mijax.errors import InputError
from mijax.files import absolute
from mijax.reading.recording import Recording
from mijax.reading.text.delimited import read_table
from mijax.text import read_text
from mijax.trials.names import channel_name, is_electrode


def is_bids(path: Path) -> bool:
    return re.fullmatch(r"sub-.*_eeg\.[a-z]+", path.name) is not None and path.parent.name == "eeg"


def open_with_sidecars(path: Path) -> Any:
    """None where mne-bids refuses some sidecar, as for a code page or a column that it does not expect."""
    import mne_bids

    try:
        return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(absolute(path), check=False))
    except Exception:
        return None


def _sidecar(recording: Recording, ending: str) -> Path:
    return recording.path.with_name(recording.path.stem.removesuffix("eeg") + ending)


def apply_sidecars(recording: Recording, opened_with_them: bool) -> None:
    with contextlib.suppress(InputError, ValueError, TypeError, AttributeError):
        facts = json.loads(read_text(_sidecar(recording, "eeg.json")))
        reference = str(facts.get("EEGReference", "n/a"))
        recording.reference = None if reference.casefold() in ("n/a", "") else reference
        if abs((rate := float(facts.get("SamplingFrequency", recording.sfreq))) / recording.sfreq - 1) > 1e-3:
            recording.warnings.append(
                f"{recording.path} states {recording.sfreq:g} Hz, which is used, but its eeg.json states {rate:g} "
                "(--recorded-sfreq)."
            )
    _apply_channels_table(recording, opened_with_them)


def _take_names(recording: Recording, names: list[str], table: Path) -> bool:
    """True if the table's names replace the file's, which they do where the amplifier only numbered its channels."""
    listed, own = (set(map(channel_name, side)) for side in (names, recording.channels))
    if not any(map(is_electrode, listed - own)):
        return False
    if len(names) == len(recording.channels) and not any(map(is_electrode, own)):
        recording.channels = names
        recording.assumptions.append("The channels' names are taken from channels.tsv, in its order.")
        return True
    missing = ", ".join(sorted(listed - own)[:6])
    recording.warnings.append(
        f"{table} names channels that the recording does not ({missing}). Its own names are used."
    )
    return False


def _apply_channels_table(recording: Recording, opened_with_it: bool) -> None:
    path = _sidecar(recording, "channels.tsv")
    table = read_table(path, ["name"]) if path.is_file() else None
    if table is None or not table.rows:
        if not opened_with_it:
            recording.warnings.append(f"{recording.path}: of its BIDS sidecars, only events.tsv could be applied.")
        return
    columns = (table.find([name]) for name in ("name", "type", "status"))
    rows = list(zip(*([""] * len(table.rows) if c is None else table.texts(c).tolist() for c in columns), strict=True))
    if not _take_names(recording, [row[0] for row in rows], path) and opened_with_it:
        return
    for name, kind, status in (row for row in rows if row[0] in recording.channels):
        position = recording.channels.index(name)
        if "eog" in kind.casefold():
            recording.eog.append(position)
        elif kind.casefold() not in ("", "eeg", "ecog", "seeg"):
            recording.auxiliary.append(position)
        if status.casefold() == "bad":
            recording.bad.append(position)
