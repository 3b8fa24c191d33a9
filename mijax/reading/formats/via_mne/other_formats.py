"""The formats that mijax knows nothing of, and leaves to `mne.io.read_raw`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mijax.reading.recording import Unusable

FOLDER_SUFFIXES = {".mff", ".mefd", ".ds"}  # Each such folder is one recording.
EGI_SUFFIXES = {".raw", ".egi"}  # MNE reads EGI's simple binary files too, but not by their names.
SUFFIXES = {".cnt", ".cdt", ".nedf", ".ahdr", ".nxe", ".lay", ".ns3", ".sqd", ".con", *EGI_SUFFIXES}
# Many programs use these endings, so such a file counts only beside its header: Curry 7, Nicolet and Nihon Kohden.
HEADERS = {".dat": (".dap",), ".data": (".head",), ".eeg": (".21e", ".pnt", ".log")}


def is_for_mne(path: Path) -> bool:
    def beside(*suffixes: str) -> bool:
        return any(path.with_suffix(x).exists() for suffix in suffixes for x in (suffix, suffix.upper()))

    suffix = path.suffix.lower()
    if path.is_dir():
        return suffix in FOLDER_SUFFIXES
    return suffix in SUFFIXES or (suffix in HEADERS and beside(*HEADERS[suffix]) and not beside(".vhdr", ".ahdr"))


def _reader(path: Path) -> Callable[..., Any]:
    import mne

    # Left to itself, MNE tries ANT's library on a damaged file of Neuroscan's, and that library ends the process.
    if path.suffix.lower() == ".cnt":
        with path.open("rb") as file:
            return mne.io.read_raw_ant if file.read(4) in (b"RIFF", b"RF64") else mne.io.read_raw_cnt
    return mne.io.read_raw_egi if path.suffix.lower() in EGI_SUFFIXES else mne.io.read_raw


def opened(path: Path) -> Any:
    """Gives `mne.io.Raw`, which has read only the header."""
    try:
        raw = _reader(path)(path, verbose="error")
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise Unusable(
            f"{path} is a file that MNE does not read ({type(error).__name__}: {cause}). Its readers for Curry, EGI's "
            "MFF, ANT, Neuroelectrics and MEF need: pip install 'mijax[formats]'."
        ) from None
    # EGI has a channel for each kind of event, which MNE has made into annotations already.
    repeated = set(raw.ch_names) & set(raw.annotations.description)
    return raw.drop_channels([str(name) for name in repeated if raw.get_channel_types(name) == ["stim"]])
