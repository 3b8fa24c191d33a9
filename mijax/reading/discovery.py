"""Finds the recordings in a folder, and tells formats apart by their first bytes."""

import contextlib
import os
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.formats.npz import array_names, holds_plain_arrays
from mijax.reading.formats.one_hot import is_one_hot
from mijax.reading.formats.via_mne import other_formats
from mijax.reading.recording import Unusable
from mijax.reading.text.event_tables import recording_stem
from mijax.text import encoding_of, natural_key

SIGNATURES = {
    "edf": rb"0 {7}[^\n]{248}",
    "bdf": rb"\xffBIOSEMI",
    "gdf": rb"GDF \d\.\d\d",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "npy": rb"\x93NUMPY",
    "xdf": rb"XDF:",
    "bci2000": rb"(BCI2000V= *\S+ +)?HeaderLen=",
    "fif": rb"\x00\x00\x00\x64\x00\x00\x00\x1f",
}
RECORDING_SUFFIXES = {".edf", ".bdf", ".gdf", ".mat", ".set", ".fif", ".npz", ".vhdr", ".xdf"}
# What other programs record or keep signals in. They are named, so that nobody takes them for read.
UNREAD_SUFFIXES = {".easy", ".trc", ".nwb", ".ov", ".acq", ".rec", ".ncs", ".dat", ".eeg"}
UNREAD_SUFFIXES |= {".h5", ".hdf5", ".pkl", ".parquet", ".xls", ".xlsx"}
ARCHIVE_SUFFIXES = {".zip", ".gz", ".tgz", ".tar", ".7z", ".rar", ".bz2", ".xz"}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt"}
COMPANION_SUFFIXES = {".eeg", ".vmrk", ".fdt", ".event", ".json", ".fig"}
EXPORTED_KINDS = {"edf", "bdf", "gdf", "vhdr", "fif", "mat"}
IGNORED_FOLDERS = {"__MACOSX", "__pycache__"}
BIDS_EXTRAS = {"derivatives", "sourcedata", "code", "stimuli"}
_FIF_NEXT_FILE = (115, 3, 4, 0, 2)  # This tag says that the role of a reference is "the next file".
_FIF_FILE_NAME = (118, 10)  # And a tag that begins so holds its name.
_FIF_EVENTS = re.compile(r"(?i)[-_]eve\.fif(\.gz)?$")
_FIF_RESULTS = re.compile(r"(?i)[-_](ave|cov|ica|fwd|inv|proj|trans|src|bem|annot)\.fif(\.gz)?$")
_NEVER_SIGNALS = re.compile(
    r"(?i)(readme|licen[cs]e|changes|sha256sums|participants|manifest).*|.*_(channels|electrodes|scans|sessions)\.tsv"
)


@dataclass
class Folder:
    recordings: dict[Path, str] = field(default_factory=dict)  # It gives each file's format.
    event_tables: list[Path] = field(default_factory=list)
    unread: dict[Path, str] = field(default_factory=dict)  # It gives the reason, which follows the file's name.
    archives: list[Path] = field(default_factory=list)
    derived: list[Path] = field(default_factory=list)  # Arrays beside recordings were probably made from them.


def sniff(path: Path) -> str | None:
    """The file's format, or None for a stray. A file that is named like data but holds none is an error."""
    suffix = path.suffix.lower()
    for_mne = other_formats.is_for_mne(path)
    if path.is_dir():
        return "mne" if for_mne else None
    if (suffix in COMPANION_SUFFIXES and not for_mne) or _FIF_EVENTS.search(path.name):
        return None
    if suffix in TABLE_SUFFIXES and _NEVER_SIGNALS.fullmatch(path.name):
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
    if head.startswith(b"\x1f\x8b") and path.name.lower().endswith((".xdfz", ".xdf.gz")):
        return "xdfz"
    if head.startswith(b"PK") and ((b".npy" in head[:100] and suffix != ".zip") or suffix == ".npz"):
        return "npz"
    if for_mne:
        return "mne"
    if text.startswith("version https://git-lfs"):
        problem = "is a Git LFS pointer, not the data. Run `git lfs pull`"
    elif text.startswith(("<!doctype", "<html", "<?xml", "<head")):
        problem = "is a web page saved in place of the data. Download it again"
    elif not head:
        problem = "is empty. Download or export it again"
    elif suffix in TABLE_SUFFIXES and "\x00" not in text:
        return "text"
    elif text.startswith("# created by octave"):
        problem = "is in Octave's text format. Save it with `save -v7`"
    elif head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\x89HDF")):
        problem = f"is an archive, a spreadsheet or plain HDF5, under the name of a {suffix} file. Unpack or convert it"
    else:
        problem = f"does not begin like a {suffix} file: it is corrupt, or of another format. Export it again"
    if claims_data:
        raise InputError(f"{path} {problem}.")
    return None


def walk(root: Path) -> list[Path]:
    """Every visible file below `root`, in natural order. Links to folders are followed, each target once."""
    files, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(folder))
        ignored = IGNORED_FOLDERS | (BIDS_EXTRAS if "dataset_description.json" in names else set())
        if "run.json" in names and "checkpoints" in subfolders:  # This is a study's output, and holds no recordings.
            subfolders.clear()
            continue
        whole = [name for name in subfolders if Path(name).suffix.lower() in other_formats.FOLDER_SUFFIXES]
        files += [Path(folder, name) for name in whole if not name.startswith(".")]
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".")
            and name not in (*whole, *ignored)
            and os.path.realpath(Path(folder, name)) not in seen
        ]
        paths = (Path(folder, name) for name in names if not name.startswith((".", "~$")))
        files += [path for path in paths if path.is_file() or not path.exists()]
    return sorted(files, key=natural_key)


def _next_part(path: Path) -> Path | None:
    """The file in which a split FIF file goes on. A tag near its end names that."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        tail = file.read()
    role = tail.rfind(struct.pack(">iiiii", *_FIF_NEXT_FILE))
    name = tail.find(struct.pack(">ii", *_FIF_FILE_NAME), role)
    if role < 0 or name < 0 or len(tail) < name + 16:
        return None
    (size,) = struct.unpack_from(">i", tail, name + 8)
    return path.parent / Path(tail[name + 16 : name + 16 + size].decode(errors="replace")).name


def _is_plain_array(path: Path, kind: str) -> bool:
    return kind == "npy" or (kind == "npz" and holds_plain_arrays(array_names(path)))


def survey(root: Path) -> Folder:
    folder = Folder()
    if root.is_file() or other_formats.is_for_mne(root):
        kind = sniff(root)
        if kind is None and root.suffix.lower() in ARCHIVE_SUFFIXES:
            raise InputError(f"{root} is an archive. Unpack it first, and give the folder.")
        if kind is None:
            raise InputError(
                f"{root} is not a recording that mijax reads: EDF, BDF, GDF, BrainVision (.vhdr), EEGLAB (.set), FIF, "
                "XDF, BCI2000, MATLAB, NumPy, a table as text, or another that `mne.io.read_raw` knows by its ending."
            )
        folder.recordings[root] = kind
        folder.event_tables = [path for path in root.parent.iterdir() if recording_stem(path)]
        return folder
    for path in walk(root):
        if recording_stem(path) is not None:
            folder.event_tables.append(path)
        elif kind := sniff(path):
            folder.recordings[path] = kind
        elif path.suffix.lower() in ARCHIVE_SUFFIXES:
            folder.archives.append(path)
        elif path.suffix.lower() in UNREAD_SUFFIXES:
            folder.unread[path] = "is in a format that mijax does not read."
    for later_part in [_next_part(path) for path, kind in folder.recordings.items() if kind == "fif"]:
        folder.recordings.pop(later_part or root, None)  # MNE reads it together with the first part.
    arrays = [path for path, kind in folder.recordings.items() if _is_plain_array(path, kind)]
    if arrays and any(may_be_recording(path, kind) for path, kind in folder.recordings.items() if path not in arrays):
        folder.derived = arrays
        folder.recordings = {path: kind for path, kind in folder.recordings.items() if path not in set(arrays)}
    _set_aside_for_mne(folder)
    headers = {path.parent for path in folder.recordings if path.suffix.lower() in (".vhdr", ".ahdr", ".lay")}
    headers |= {path.parent for path, kind in folder.recordings.items() if kind == "vhdr"}
    for path in [x for x in folder.unread if x.parent in headers and x.suffix.lower() in (".eeg", ".dat")]:
        del folder.unread[path]
    return folder


def _set_aside_for_mne(folder: Folder) -> None:
    """Those files are known only by their endings, so one must open before it has a part in the folder's layout."""
    exports = {path.with_suffix(""): path for path, kind in folder.recordings.items() if kind in EXPORTED_KINDS}
    for path in [path for path, kind in folder.recordings.items() if kind == "mne"]:
        try:
            if export := exports.get(path.with_suffix("")):
                raise Unusable(f"{path} is taken to be the recording in {export.name}.")
            other_formats.opened(path)
        except Unusable as reason:
            del folder.recordings[path]
            folder.unread[path] = str(reason).removeprefix(f"{path} ")


def may_be_recording(path: Path, kind: str) -> bool:
    """A quick look, so that a stray table or array does not spoil the layout of a folder's recordings."""
    if kind == "text":  # A recording is mostly digits, and longer than a list of participants.
        with path.open("rb") as file:
            head = file.read(8192).replace(b"\0", b"")
        return len(head) > 1000 and sum(map(head.count, b"0123456789")) > 0.3 * len(head)
    if kind == "npz":  # An export names its own subjects, so it has no part in the layout.
        return "etyp" in (names := array_names(path)) or holds_plain_arrays(names)
    if kind == "npy":  # Labels have one axis, and the header gives the shape.
        with path.open("rb") as file:
            has_axes = re.search(rb"'shape': \(\d+, (?!1\))\d", file.read(256)) is not None
        with contextlib.suppress(ValueError):  # If the file is damaged or pickled, its reader will say so.
            return has_axes and not is_one_hot(np.load(path, mmap_mode="r"))
        return has_axes
    if kind == "mat":
        from mijax.reading.formats.mat_variables import holds_signals

        with contextlib.suppress(Exception):  # If the file is damaged, its reader will say so.
            return holds_signals(path)
    return not _FIF_RESULTS.search(path.name)
