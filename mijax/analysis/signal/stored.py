"""The group's signal in a run directory, as signal.json."""

from pathlib import Path
from typing import Any

import numpy as np

from mijax.analysis.signal.summary import Person, SignalSummary
from mijax.files import write_json
from mijax.storage.checkpoint import DamagedError, read_versioned

FORMAT, STORE = 1, "signal.json"
WORDS = ("kind", "classes", "channels", "shown", "baseline", "subjects")
AXES = ("frequencies", "times", "spectrum_frequencies")


def _listed(array: np.ndarray) -> Any:
    """JSON has no NaN."""
    return np.where(np.isfinite(array), array.round(4).astype(object), None).tolist()  # type: ignore[call-overload]


def write_signal(folder: Path, digest: str, summary: SignalSummary) -> None:
    group = summary.group
    content = {name: getattr(summary, name) for name in WORDS} | {
        name: _listed(getattr(summary, name)) for name in AXES
    }
    content |= {"values": _listed(group.values), "spectra": _listed(group.spectra), "faults": group.faults}
    write_json(folder / STORE, {"format": FORMAT, "digest": digest, **content})


def read_signal(folder: Path, digest: str) -> SignalSummary | None:
    """None if the folder has none of these data. A damaged one is made again by the study's command."""
    try:
        stored = read_versioned(folder / STORE, FORMAT, ("digest", "values", "spectra", "faults", *WORDS, *AXES), "")
    except DamagedError:
        return None
    if stored["digest"] != digest:
        return None
    group = Person(np.array(stored["values"], float), np.array(stored["spectra"], float), stored["faults"])
    fields: dict[str, Any] = {
        name: np.array(stored[name], float) if name in AXES else stored[name] for name in (*WORDS, *AXES)
    }
    return SignalSummary(**fields, group=group, people={})
