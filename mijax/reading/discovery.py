"""Finds the recordings in a folder, and tells formats apart by their first bytes."""

import contextlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from mijax.errors import InputError
from mijax.reading.formats.npz import array_names
from mijax.reading.text.event_tables import recording_stem
from mijax.text import encoding_of, natural_key

SIGNATURES = {
    "edf": rb"0 {7}[^\n]{248}",
    "bdf": rb"\xffBIOSEMI",
    "gdf": rb"GDF \d\.\d\d",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "fif": rb"\x00\x00\x00\x64\x00\x00\x00\x1f",
}
RECORDING_SUFFIXES = {".edf", ".bdf", ".gdf", ".mat", ".set", ".fif", ".npz", ".vhdr"}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt"}
COMPANION_SUFFIXES = {".eeg", ".vmrk", ".fdt", ".event", ".json", ".fig"}
IGNORED_FOLDERS = {"__MACOSX", "__pycache__"}
BIDS_EXTRAS = {"derivatives", "sourcedata", "code", "stimuli"}
_NEVER_SIGNALS = re.compile(
    r"(?i)(readme|licen[cs]e|changes|sha256sums|participants|manifest).*|.*_(channels|electrodes|scans|sessions)\.tsv"
)


@dataclass
class Folder:
    recordings: dict[Path, str] = field(default_factory=dict)  # path → format
    event_tables: list[Path] = field(default_factory=list)
    archives: list[Path] = field(default_factory=list)


def sniff(path: Path) -> str | None:
    """The file's format, or None for a stray. A file that is named like data but holds none is an error."""
    suffix = path.suffix.lower()
    if suffix in COMPANION_SUFFIXES or (suffix in TABLE_SUFFIXES and _NEVER_SIGNALS.fullmatch(path.name)):
        return None
    claims_data = suffix in RECORDING_SUFFIXES or suffix == ".csv"
    try:
        with path.open("rb") as file:
            head = file.read(512)
    except OSError as error:
        if claims_data:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Fetch or restore the file.") from None
        return None
    text = head.decode(encoding_of(head), "replace").lstrip().lower()
    for name, signature in SIGNATURES.items():
        if re.match(signature, head):
            return name
    if re.match(r"brain ?vision (core |v-amp )?data( exchange)? header", text):
        return "vhdr"
    if head.startswith(b"\x1f\x8b") and path.name.lower().endswith(".fif.gz"):
        return "fif.gz"
    if head.startswith(b"PK") and (b".npy" in head[:100] or suffix == ".npz"):
        return "npz"
    if text.startswith("version https://git-lfs"):
        problem = "is a Git LFS pointer, not the data. Run `git lfs pull`"
    elif text.startswith(("<!doctype", "<html", "<?xml", "<head")):
        problem = "is a web page saved in place of the data. Download it again"
    elif not head:
        problem = "is empty. Download or export it again"
    elif suffix in TABLE_SUFFIXES and "\x00" not in text:
        return "text"
    else:
        problem = f"is corrupt: it does not begin like a {suffix} file. Download or export it again"
    if claims_data:
        raise InputError(f"{path} {problem}.")
    return None


def walk(root: Path) -> list[Path]:
    """Every visible file below `root`, in natural order. Links to folders are followed, each target once."""
    files, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(folder))
        ignored = IGNORED_FOLDERS | (BIDS_EXTRAS if "dataset_description.json" in names else set())
        if "run.json" in names and "checkpoints" in subfolders:  # a study's output
            subfolders.clear()
            continue
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".") and name not in ignored and os.path.realpath(Path(folder, name)) not in seen
        ]
        paths = (Path(folder, name) for name in names if not name.startswith((".", "~$")))
        files += [path for path in paths if path.is_file() or not path.exists()]
    return sorted(files, key=natural_key)


def survey(root: Path) -> Folder:
    folder = Folder()
    if root.is_file():
        kind = sniff(root)
        if kind is None:
            raise InputError(
                f"{root} is not a recording that mijax reads: EDF, BDF, GDF, BrainVision (.vhdr), EEGLAB (.set), FIF, "
                "MATLAB, .npz, CSV or OpenBCI text."
            )
        folder.recordings[root] = kind
        folder.event_tables = [path for path in root.parent.iterdir() if recording_stem(path)]
        return folder
    for path in walk(root):
        if recording_stem(path) is not None:
            folder.event_tables.append(path)
        elif kind := sniff(path):
            folder.recordings[path] = kind
        elif path.suffix.lower() in (".zip", ".gz", ".tar", ".7z", ".rar"):
            folder.archives.append(path)
    return folder


def may_be_recording(path: Path, kind: str) -> bool:
    """A quick look, so that a stray table or array does not spoil the layout of a folder's recordings."""
    if kind == "text":  # mostly digits, and too long for a list of participants
        with path.open("rb") as file:
            head = file.read(8192).replace(b"\0", b"")
        return len(head) > 1000 and sum(map(head.count, b"0123456789")) > 0.3 * len(head)
    if kind == "npz":  # an export names its own subjects
        return "etyp" in array_names(path)
    if kind == "mat":
        from mijax.reading.formats.mat_variables import RECORDING_VARIABLES, variable_sizes

        with contextlib.suppress(Exception):  # its reader will say what is wrong
            return bool(RECORDING_VARIABLES & variable_sizes(path).keys())
    return True
