"""mijax's own .npz, which `mijax data --export` writes, the .npz copy of 2a, and plain arrays.

Nothing is unpickled.
"""

import dataclasses
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.files import atomic_open
from mijax.machine import require_memory
from mijax.reading.formats.request import Content, Request
from mijax.reading.options import MICROVOLTS
from mijax.reading.recording import Recording, Unusable
from mijax.trials.trials import Source, Trials

FORMAT = 1
BESIDE_SOURCE = ("paradigm", "reference")  # Earlier releases pass over an array that they do not know, but no key.
UNSTORED = ("name", "told", "chosen", "sets")  # These parts of the source are left out of its text.
REQUIRED = ("signals", "subjects", "channels")


def export(trials: Trials, path: Path) -> None:
    names = ("signals", "labels", "subjects", "sessions", "channels", "sfreq", "tmin", "numbers", "flagged", "eog")
    arrays: dict[str, Any] = {name: np.asarray(x) for name in names if (x := getattr(trials, name)) is not None}
    arrays |= {"onsets": trials.onsets} if np.isfinite(trials.onsets).any() else {}
    source = {name: value for name, value in dataclasses.asdict(trials.source).items() if name not in UNSTORED}
    arrays |= {"sets": json.dumps(trials.source.sets)} if trials.source.sets else {}
    arrays |= {"bad_channels": trials.bad_channels} if (trials.bad_channels != "").any() else {}
    arrays |= {"blocks": trials.blocks} if (trials.blocks >= 0).any() else {}
    arrays |= {name: value for name in BESIDE_SOURCE if (value := source.pop(name))}
    with atomic_open(path) as file:
        np.savez(file, format=FORMAT, source=json.dumps(source), **arrays)


def array_names(path: Path) -> set[str]:
    """Empty for a damaged file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {name.removesuffix(".npy") for name in archive.namelist()}
    except (OSError, zipfile.BadZipFile):
        return set()


def holds_plain_arrays(names: set[str]) -> bool:
    lower = {name.casefold() for name in names}
    return "signals" not in names and bool(lower & {"x", "data", "eeg", "epochs", "trials"})


def _by_subject(recordings: list[Recording], content: dict[str, np.ndarray]) -> list[Recording]:
    """Trials of several people in one file must not pass for one person's."""
    (whole,) = recordings
    columns = {name.casefold().removesuffix("s"): np.ravel(x) for name, x in content.items()}
    found = [columns.get("subject", columns.get("group")), columns.get("session")]
    if whole.tmin is None or found[0] is None or len(found[0]) != len(whole.events):
        return recordings
    sessions = found[1] if found[1] is not None and len(found[1]) == len(found[0]) else [1] * len(found[0])
    rows: dict[tuple[str, str], list[int]] = {}
    for row, (subject, session) in enumerate(zip(found[0].astype(str), np.asarray(sessions).astype(str), strict=True)):
        rows.setdefault((str(subject), str(session)), []).append(row)

    def part(subject: str, session: str, own: list[int]) -> Recording:
        events = [dataclasses.replace(whole.events[row], sample=number) for number, row in enumerate(own)]
        return dataclasses.replace(
            whole, subject=subject, session=session, events=events, read=lambda positions: whole.read(positions)[own]
        )

    return [part(*key, own) for key, own in rows.items()]


def _arrays(path: Path, names: set[str]) -> dict[str, np.ndarray]:
    with np.load(path, allow_pickle=False) as stored:
        names, size = names & set(stored), 0
        for name in names:
            with stored.zip.open(f"{name}.npy") as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, kind = read_header(member)
            if kind.hasobject:
                raise InputError(
                    f"{path}: `{name}` is pickled, and mijax unpickles nothing. Save it with .astype(str)."
                )
            size += math.prod(shape) * kind.itemsize
        require_memory(2 * size, f"Reading {path}", "Export fewer subjects or channels per file.")
        return {name: stored[name] for name in names}


def read(request: Request) -> Content:
    path, options = request.path, request.options
    with zipfile.ZipFile(path):  # Opening it raises if it is damaged.
        names = array_names(path)
    if {"s", "etyp", "epos"} <= names:
        from mijax.reading.formats.graz import read_2a_npz

        return read_2a_npz(request, _arrays(path, {"s", "etyp", "epos", "artifacts"}))
    if holds_plain_arrays(names):
        from mijax.reading.formats import plain_arrays

        return _by_subject(plain_arrays.read(request, content := _arrays(path, names)), content)
    if "signals" not in names:
        raise Unusable(f"{path} has neither `signals` nor `X` and `y`, only {', '.join(sorted(names))}.")
    stored = _arrays(path, {field.name for field in dataclasses.fields(Trials)} | {"format", "sets", *BESIDE_SOURCE})
    if (version := int(stored.pop("format", FORMAT))) > FORMAT:
        raise InputError(f"{path} has format {version}, and this mijax reads up to format {FORMAT}. Upgrade mijax.")
    facts: dict[str, Any] = {
        "labels": "",
        "sfreq": options.recorded_sfreq or options.sfreq,
        "channels": options.channels,
    } | stored
    facts["channels"] = options.channel_names or facts["channels"]
    missing = [name for name in (*REQUIRED, "sfreq") if facts.get(name) is None]
    if missing:
        raise InputError(f"{path} lacks {', '.join(missing)}. It needs signals, labels, subjects, channels and sfreq.")
    if options.recorded_sfreq:
        if "onsets" in stored and "sfreq" in stored:
            facts["onsets"] = stored["onsets"] * stored["sfreq"] / options.recorded_sfreq
        facts["sfreq"] = options.recorded_sfreq
    if options.tmin is not None:
        facts["tmin"] = options.tmin
    if options.units:
        facts["signals"] = facts["signals"] * MICROVOLTS[options.units]
    facts["channels"] = np.asarray(facts["channels"]).astype(str).tolist()
    facts |= {name: float(np.ravel(facts[name])[0]) for name in ("sfreq", "tmin") if name in facts}
    source = json.loads(str(facts.pop("source", "{}")))
    source |= {name: str(facts.pop(name, "")) or None for name in BESIDE_SOURCE}
    sets = facts.pop("sets", "{}")
    source["sets"] = json.loads(str(sets)) if "format" in names else {}  # A user's own file may have another `sets`.
    return Trials(**facts, source=Source(str(path), **source))
