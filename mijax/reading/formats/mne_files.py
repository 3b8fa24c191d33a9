"""EDF, BDF, GDF, BrainVision, EEGLAB and FIF files, also within BIDS, through MNE's readers."""

import contextlib
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mijax.errors import InputError
from mijax.reading.formats import eegmmidb
from mijax.reading.formats.graz import interpret_gdf_events
from mijax.reading.formats.headsets import UNICORN_CHANNELS
from mijax.reading.formats.mat_variables import variables, vector
from mijax.reading.formats.request import Request
from mijax.reading.options import MICROVOLTS, ReadOptions
from mijax.reading.recording import Event, Recording, code_text, trigger_events

SIGNAL_TYPES = ("eeg", "eog", "csd", "ecog", "seeg")
LARGEST_DEVIATION_IN_VOLTS = 0.5
BOUNDARY = re.compile(r"(?i)(bad |edge )?boundary|bad_acq_skip|new segment/.*")
WORTH_TELLING = re.compile(r"does not match the file size|Omitted \d+ annotation|Invalid tag|likely truncated")
UNICORN_LABELS = [f"EEG {number}" for number in range(1, 9)]


@contextlib.contextmanager
def quietly(told: list[str], path: Path) -> Iterator[None]:
    """Silences MNE, except for its warnings about incomplete files."""
    with warnings.catch_warnings(record=True) as caught, mne.utils.use_log_level("WARNING"):
        warnings.simplefilter("always")
        with mne.utils.catch_logging():
            yield
    messages = (str(warning.message) for warning in caught)
    told += [f"{path} may be cut short: {message}" for message in messages if WORTH_TELLING.search(message)]


def _renamed(path: Path, suffix: str, stack: contextlib.ExitStack) -> Path:
    """MNE goes by extensions, so a file with another one is read through links, as are its companions."""
    if path.name.endswith(suffix):
        return path
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    links = {path.stem + suffix: path}
    for sibling in path.parent.iterdir():
        for name in (sibling.name, sibling.stem + sibling.suffix.lower()):
            links.setdefault(name, sibling)
    for name, target in links.items():
        with contextlib.suppress(FileExistsError):  # on a file system that ignores case
            (folder / name).symlink_to(target.absolute())
    return folder / (path.stem + suffix)


def _open(path: Path, kind: str, preload: bool) -> Any:
    if kind in ("edf", "bdf"):
        reader = mne.io.read_raw_edf if kind == "edf" else mne.io.read_raw_bdf
        try:
            return reader(path, preload=preload)
        except Exception as error:
            if "encoding" not in str(error):
                raise
            return reader(path, preload=preload, encoding="latin1")
    if kind in ("gdf", "vhdr"):
        return (mne.io.read_raw_gdf if kind == "gdf" else mne.io.read_raw_brainvision)(path, preload=preload)
    if kind == "mat":
        try:
            return mne.io.read_raw_eeglab(path, preload=preload)
        except TypeError:  # how MNE says that the file holds epochs
            return mne.read_epochs_eeglab(path)
    if mne.what(path) == "epochs":
        return mne.read_epochs(path, proj=False, preload=preload)
    return mne.io.read_raw_fif(path, preload=preload)


def _open_bids(path: Path, told: list[str]) -> Any:
    """Applies the sidecars' channel types and events. None outside BIDS, or if they cannot be applied."""
    if not re.fullmatch(r"sub-.*_eeg\.[a-z]+", path.name) or path.parent.name != "eeg":
        return None
    import mne_bids

    try:
        return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path.absolute(), check=False))
    except Exception as error:
        told.append(f"{path}: its BIDS sidecars were not applied, except for events.tsv ({str(error)[:120]}).")
        return None


def _time_locking_events(path: Path) -> list[Event]:
    """Each EEGLAB epoch's event at time 0. MNE joins the names of all events in an epoch, the next cue's too."""
    content = variables(path)
    epochs = content.get("EEG", content)["epoch"]
    if isinstance(epochs, dict):  # v7.3 gives a struct of lists
        epochs = [dict(zip(epochs, values, strict=True)) for values in zip(*epochs.values(), strict=True)]
    events = []
    for trial, epoch in enumerate(epochs):
        distances = np.abs(vector(epoch["eventlatency"]))
        names = vector(epoch["eventtype"], str)[distances == distances.min()]
        events.append(Event(trial, "/".join(dict.fromkeys(map(code_text, names)))))
    return events


def read(request: Request) -> list[Recording]:
    path, told = request.path, list[str]()
    with quietly(told, path), contextlib.ExitStack() as stack:
        named = _renamed(path, ".set" if request.kind == "mat" else f".{request.kind}", stack)
        instance = _open_bids(path, told) or _open(named, request.kind, preload=named != path)
        recording = from_mne(instance, path, request.options)
    recording.warnings += told
    if request.kind == "mat" and recording.tmin is not None and any("/" in event.code for event in recording.events):
        recording.events = _time_locking_events(path)
    if recording.channels[:8] == UNICORN_LABELS:
        recording.channels[:8], recording.named = UNICORN_CHANNELS, False
        recording.auxiliary = list(range(8, len(recording.channels)))
    if request.scheme and request.scheme.dataset == "eegmmidb":
        eegmmidb.interpret_events(recording, int(request.scheme.run or 0))
    elif recording.tmin is None and (request.kind == "gdf" or (request.scheme and request.scheme.dataset)):
        interpret_gdf_events(recording, request)
    return [recording]


def from_mne(instance: Any, path: Path, options: ReadOptions) -> Recording:
    """From `mne.io.Raw` or `mne.Epochs`."""
    types = instance.get_channel_types()
    signal_types = SIGNAL_TYPES if "eeg" in types else (*SIGNAL_TYPES, "misc")
    recording = Recording(
        path, list(instance.ch_names), instance.info["sfreq"], len(instance.times), lambda _: np.zeros(0)
    )
    recording.read = _reader(instance, recording.assumptions, path, options)
    recording.eog = [position for position, kind in enumerate(types) if kind == "eog"]
    recording.auxiliary = [position for position, kind in enumerate(types) if kind not in signal_types]
    if isinstance(instance, mne.BaseEpochs):
        names = {number: code_text(name) for name, number in instance.event_id.items()}
        recording.events = [Event(trial, names[number]) for trial, number in enumerate(instance.events[:, 2])]
        recording.tmin, recording.original = instance.tmin if options.tmin is None else options.tmin, False
        if options.tmin is None:
            recording.assumptions.append("The epochs' time 0 is taken to be the cue (--tmin).")
        return recording
    annotations = instance.annotations
    starts = np.round((annotations.onset - instance.first_time) * recording.sfreq).astype(int).tolist()
    for start, seconds, text in zip(starts, annotations.duration, annotations.description, strict=True):
        stop = start + round(seconds * recording.sfreq)
        if BOUNDARY.fullmatch(text):  # EEGLAB's duration is that of the removed data
            recording.gaps.append((start, stop if "skip" in text.lower() else start))
        elif text.lower().startswith("bad"):
            recording.artefacts.append((start, max(stop, start + 1)))
        else:
            recording.events.append(Event(start, code_text(text)))
    for position in (position for position, kind in enumerate(types) if kind == "stim"):
        trigger = np.nan_to_num(instance.get_data([position])[0]).round().astype(np.int64)
        # BioSemi keeps the amplifier's state in the upper bits.
        recording.events += trigger_events(trigger & 0xFFFF if instance.ch_names[position] == "Status" else trigger)
    return recording


def _reader(
    instance: Any, assumptions: list[str], path: Path, options: ReadOptions
) -> Callable[[list[int]], np.ndarray]:
    def read_channels(positions: list[int]) -> np.ndarray:
        try:
            with quietly([], path):
                values = instance.get_data(positions)
        except Exception as error:
            raise InputError(f"{path} is corrupt or cut short ({error}). Download or export it again.") from None
        # Where a header names no unit that it knows, MNE passes the stored values on unscaled.
        if np.nanmedian(np.nanstd(values, -1)) > LARGEST_DEVIATION_IN_VOLTS:
            if not options.units:
                assumptions.append("MNE's values are too large for volts, and are taken to be µV (--units).")
            return values * MICROVOLTS[options.units or "uv"]
        return values * MICROVOLTS["v"]

    return read_channels
