"""The files that belong to a recording, under whatever names they have now."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

from mijax.errors import InputError
from mijax.files import link_or_copy

BRAINVISION = {b"DataFile": (".eeg", ".dat"), b"MarkerFile": (".vmrk",)}
HEADER_BYTES = 2**16  # A header names its other files within so many.


def _linked(path: Path, name: str, stack: contextlib.ExitStack) -> Path:
    """The file under another name, in a temporary folder with those that belong to it."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    links, own = {name: path}, re.compile(rf"(?i){re.escape(path.stem)}(-\d+)?")  # A split file numbers its parts.
    for sibling in (x for x in path.parent.iterdir() if x != path and x.is_file()):
        if own.fullmatch(sibling.stem) or os.fsencode(sibling.name) in header:
            links = dict.fromkeys((sibling.name, sibling.stem + sibling.suffix.lower()), sibling) | links
    for spelling, target in links.items():
        with contextlib.suppress(FileExistsError):  # A file system that ignores case has this spelling already.
            link_or_copy(target.resolve(), folder / spelling)
    return folder / name


def as_mne_needs_it(path: Path, suffix: str, stack: contextlib.ExitStack, notes: list[str]) -> Path:
    """MNE goes by extensions, and by the names in a BrainVision header, which renaming the files leaves behind."""
    header = _mended_header(path, notes) if suffix == ".vhdr" else None
    if header is None:
        return path if path.name.endswith(suffix) else _linked(path, path.stem + suffix, stack)
    content, targets = header
    link = _linked(path, path.stem + suffix, stack)
    link.unlink()
    link.write_bytes(content)
    for name, target in targets.items():
        link_or_copy(target.resolve(), link.with_name(name))
    return link


def _mended_header(path: Path, notes: list[str]) -> tuple[bytes, dict[str, Path]] | None:
    content, targets = path.read_bytes(), {}
    siblings = {sibling.name.casefold(): sibling for sibling in path.parent.iterdir()}
    for key, suffixes in BRAINVISION.items():
        entry = re.search(rb"(?mi)^" + key + rb"=([^\r\n]+)", content)
        named = entry[1].decode(errors="replace").strip() if entry else None
        if entry is None or named is None or (path.parent / named).is_file():
            continue
        names = (named, *(path.stem + suffix for suffix in suffixes))
        found = next((siblings[name.casefold()] for name in names if name.casefold() in siblings), None)
        if found is None and key == b"DataFile":
            raise InputError(f"{path} needs its data file, {named} or {names[1]}, beside it.")
        if found:
            link = f".mijax{suffixes[0]}"
            content, targets[link] = content.replace(entry[0], key + b"=" + link.encode()), found
            notes.append("A BrainVision header names files that are not there; those with its own name are used.")
    return (content, targets) if targets else None


def events_file(path: Path) -> Path | None:
    """`X-eve.fif` for `X_raw.fif`."""
    stem = re.sub(r"(?i)\.fif(\.gz)?$", "", path.name)
    stems = (re.sub(r"(?i)[-_](raw|eeg)$", "", stem), stem)
    candidates = (path.with_name(f"{s}{mark}eve.fif{packed}") for s in stems for mark in "-_" for packed in ("", ".gz"))
    return next((candidate for candidate in candidates if candidate.is_file()), None)
