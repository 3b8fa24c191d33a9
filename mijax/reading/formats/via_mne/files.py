"""EDF, BDF, GDF, BrainVision, EEGLAB and FIF files, also within BIDS, and whatever else MNE reads."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mijax.errors import InputError
from mijax.reading.channels import roles
from mijax.reading.channels.markers import add_first_with_cues, marker_events
from mijax.reading.channels.timing import mark_breaks
from mijax.reading.channels.units import microvolts_per, typical_deviation
from mijax.reading.formats import eegmmidb
from mijax.reading.formats.graz import interpret_gdf_events
from mijax.reading.formats.mat_variables import variables, vector
from mijax.reading.formats.request import Request
from mijax.reading.formats.via_mne import bids, companions, other_formats
from mijax.reading.formats.via_mne.edf import Annotation, discontinuous_annotations, stored_codes
from mijax.reading.options import MICROVOLTS, ReadOptions
from mijax.reading.recording import BOUNDARY, Event, Recording, Unusable, code_text, stated_unit

SIGNAL_TYPES = ("eeg", "eog", "csd", "ecog", "seeg")
LARGEST_DEVIATION_IN_VOLTS = 0.5
BIOSEMI_RESUMED = 1 << 16  # This bit of the Status channel rises where a recording goes on after a pause.
WORTH_TELLING = re.compile(r"does not match the file size|Omitted \d+ annotation|Invalid tag|likely truncated")


@contextlib.contextmanager
def quietly(told: list[str], path: Path) -> Iterator[None]:
    """Silences MNE, except for its warnings about incomplete files."""
    with warnings.catch_warnings(record=True) as caught, mne.utils.use_log_level("WARNING"):
        warnings.simplefilter("always")
        with mne.utils.catch_logging():
            yield
    messages = (str(warning.message) for warning in caught)
    told += [f"{path} may be cut short: {message}" for message in messages if WORTH_TELLING.search(message)]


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
        except TypeError:  # This is how MNE says that the file holds epochs.
            return mne.read_epochs_eeglab(path)
    content = mne.what(path)
    if content == "epochs":
        return mne.read_epochs(path, proj=False, preload=preload)
    if content not in ("raw", "unknown"):
        raise Unusable(
            f"{path.name} holds {'an average' if content == 'evoked' else content}, not a recording or trials."
        )
    return mne.io.read_raw_fif(path, preload=preload)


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
    path, told, notes = request.path, list[str](), list[str]()
    with quietly(told, path), contextlib.ExitStack() as stack:
        instance = applied = bids.open_with_sidecars(path) if bids.is_bids(path) and request.kind != "mne" else None
        if request.kind == "mne":
            instance = other_formats.opened(path)
        elif instance is None:
            named = companions.as_mne_needs_it(
                path, ".set" if request.kind == "mat" else f".{request.kind}", stack, notes
            )
            instance = _open(named, request.kind, preload=named != path)
        recording = from_mne(instance, path, request.options, request.kind)
        if request.kind.startswith("fif") and recording.tmin is None and (beside := companions.events_file(path)):
            marks = mne.read_events(beside).tolist()
            recording.replace_events([Event(at - instance.first_samp, str(code)) for at, _, code in marks], beside)
    paused = len(recording.timeline.firsts) > 1  # MNE then misses annotations that are there
    recording.warnings += [text for text in told if not (paused and "annotation" in text)]
    recording.assumptions += notes
    if bids.is_bids(path):
        bids.apply_sidecars(recording, applied is not None)
    if request.kind == "mat" and recording.tmin is not None and any("/" in event.code for event in recording.events):
        recording.events = _time_locking_events(path)
    if positions := roles.unicorn_positions(recording.channels, path):
        for position, name in zip(positions, roles.UNICORN_CHANNELS, strict=True):
            recording.channels[position] = name
        recording.named = False
        recording.auxiliary = [position for position in range(len(recording.channels)) if position not in positions]
        recording.assumptions.append(
            "Going by their names and channels, the files are a Unicorn's, with its standard cap."
        )
    if request.scheme and request.scheme.dataset == "eegmmidb":
        eegmmidb.interpret_events(recording, int(request.scheme.run or 0))
    elif recording.tmin is None and (request.kind == "gdf" or (request.scheme and request.scheme.dataset)):
        interpret_gdf_events(recording, request)
    return [recording]


def from_mne(instance: Any, path: Path, options: ReadOptions, kind: str = "fif") -> Recording:
    """From `mne.io.Raw` or `mne.Epochs`, which came from this `kind` of file."""
    types = instance.get_channel_types()
    signal_types = SIGNAL_TYPES if "eeg" in types else (*SIGNAL_TYPES, "misc")
    recording = Recording(
        path, list(instance.ch_names), instance.info["sfreq"], len(instance.times), lambda _: np.zeros(0)
    )
    recording.read = _reader(instance, recording, options, kind)
    recording.bad = [instance.ch_names.index(name) for name in instance.info["bads"]]
    recording.sensors = [position for position, name in enumerate(instance.ch_names) if roles.role_of(name)]
    recording.eog = [position for position, what in enumerate(types) if what == "eog"]
    recording.auxiliary = [position for position, what in enumerate(types) if what not in signal_types]
    if isinstance(instance, mne.BaseEpochs):
        names = {number: code_text(name) for name, number in instance.event_id.items()}
        recording.events = [Event(trial, names[number]) for trial, number in enumerate(instance.events[:, 2])]
        recording.tmin, recording.original = instance.tmin if options.tmin is None else options.tmin, False
        # Events keep the recording's rate when epochs are resampled, and MNE has no public name for it.
        recording.onsets = instance.events[:, 0] / np.ravel(getattr(instance, "_raw_sfreq", recording.sfreq))[0]
        if options.tmin is None:
            recording.assumptions.append("The epochs' time 0 is taken to be the cue (--tmin).")
        return recording
    stored = instance.annotations
    annotations = discontinuous_annotations(path, recording) if kind in ("edf", "bdf") else None
    if annotations is None:
        annotations = list(zip(stored.onset - instance.first_time, stored.duration, stored.description, strict=True))
    _add_annotations(recording, annotations)
    _add_channels(recording, instance, options, kind)
    return recording


def _add_annotations(recording: Recording, annotations: list[Annotation]) -> None:
    for onset, seconds, text in annotations:
        event = recording.event_at(float(onset), code_text(text), float(seconds))
        start, stop = event.sample, event.sample + round(seconds * recording.sfreq)
        if BOUNDARY.fullmatch(text):  # EEGLAB's duration is that of the removed data
            recording.gaps.append((start, stop if "skip" in text.lower() else start))
        elif text.lower().startswith("bad"):
            recording.artefacts.append((start, max(stop, start + 1)))
        else:
            recording.events.append(event)


def _add_channels(recording: Recording, instance: Any, options: ReadOptions, kind: str) -> None:
    """The cues and the breaks that channels hold."""
    names, types = instance.ch_names, instance.get_channel_types()

    def numbers(position: int) -> np.ndarray:
        if kind in ("edf", "bdf"):
            return stored_codes(recording.path, position, recording.samples)
        values = np.nan_to_num(instance.get_data([position])[0])
        if types[position] == "stim":
            return values
        values = values * MICROVOLTS["v"] / (_stated_unit(instance, position, kind) or _assumed_unit(kind))
        return values * 1e6 if 0 < np.abs(values).max() < 1e-2 else values  # An array in µV was made into volts.

    def stored(position: int) -> np.ndarray:
        values = numbers(position)
        codes = values.round().astype(np.int64)
        if kind not in ("edf", "bdf") and roles.role_of(names[position]) == "marker":
            _warn_if_interpolated(recording, names[position], values)
        if names[position] != "Status":
            return codes
        resumed = np.flatnonzero(np.diff(codes & BIOSEMI_RESUMED) > 0) + 1
        recording.gaps += [(sample, sample) for sample in resumed.tolist()]
        return codes & 0xFFFF  # BioSemi's upper bits are its own state.

    if len(recording.timeline.firsts) == 1:
        mark_breaks(recording, names, stored)
    if options.marker_column and "Status" in names:
        stored(names.index("Status"))  # Its pauses count even if the cues are elsewhere.
    stimuli = [position for position, what in enumerate(types) if what == "stim" and not options.marker_column]
    for position in stimuli:
        recording.events += marker_events(recording, stored(position), names[position], options)
    others = [p for p in roles.marker_candidates(names, options.marker_column, recording.path) if p not in stimuli]
    if options.marker_column:
        recording.events, recording.sensors = [], recording.sensors + others
    add_first_with_cues(recording, {names[p]: functools.partial(stored, p) for p in others}, options)


def _warn_if_interpolated(recording: Recording, name: str, values: np.ndarray) -> None:
    if (np.abs(values - values.round()) > 0.25).any():
        recording.warnings.append(
            f"{recording.path}: {name!r} holds values between whole numbers, so it seems to have been resampled or "
            "filtered like a signal. Its flanks may pass for other codes. Check the counts of trials."
        )


def _assumed_unit(kind: str) -> float:
    """What MNE takes a stored value to be, in µV, where the file does not say."""
    return MICROVOLTS["uv" if kind == "mat" else "v"]


def _stated_unit(instance: Any, position: int, kind: str) -> float | None:
    """µV per stored value. EEGLAB states none, and FIF holds volts."""
    if kind.startswith("fif"):
        return MICROVOLTS["v"]
    written = getattr(instance, "_orig_units", None) or {}  # MNE has no public name for these
    return None if kind == "mat" else microvolts_per(written.get(instance.ch_names[position], "V"))


def _reader(instance: Any, recording: Recording, options: ReadOptions, kind: str) -> Callable[[list[int]], np.ndarray]:
    def read_channels(positions: list[int]) -> np.ndarray:
        try:
            with quietly([], recording.path):
                volts = instance.get_data(positions)
        except Exception as error:
            message = f"{recording.path} is corrupt or cut short ({error}). Download or export it again."
            raise InputError(message) from None
        recording.unit = _stated_unit(instance, positions[0], kind)
        if recording.unit is None and options.units:
            return volts * (MICROVOLTS["v"] / _assumed_unit(kind) * MICROVOLTS[options.units])
        # Where a header names no unit that it knows, MNE passes the stored values on unscaled.
        unscaled = recording.unit in (None, MICROVOLTS["v"])
        if unscaled and typical_deviation(volts, recording.sfreq) > LARGEST_DEVIATION_IN_VOLTS:
            recording.unit = None
            return volts * stated_unit(options, recording.assumptions)
        if recording.unit is None and kind != "mat":
            recording.assumptions.append("Values without a unit are taken to be volts (--units).")
        return volts * MICROVOLTS["v"]

    return read_channels
