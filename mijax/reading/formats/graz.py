"""BCI Competition IV 2a and 2b: the GDF event table, BNCI's .mat files, and the .npz copy of 2a."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.events import GDF_CLASSES, GDF_WITHHELD
from mijax.reading.formats.mat_variables import variable_sizes, variables, vector
from mijax.reading.formats.request import Request
from mijax.reading.recording import NO_LABEL, Event, Recording, reader_of, stated_unit
from mijax.trials.names import KNOWN_CLASSES, known_class

SFREQ = 250.0
EEG_2A = (
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
    *("CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
)
EEG_2B = ("C3", "Cz", "C4")
EOG = ("EOG1", "EOG2", "EOG3")
LAYOUTS = {len(names): names for names in (EEG_2A, EEG_2A + EOG, EEG_2B, EEG_2B + EOG)}
CUE_SECONDS = {"bciiv2a": 2.0, "bciiv2b": 3.0}  # The cue comes so long after the start of a trial.
TRIAL_START, REJECTED, RUN_START = "768", "1023", "32766"
FILLER_SAMPLES = 100
LABELS_HOME = "https://www.bbci.de/competition/iv/results/ds{}/true_labels.zip"


def _dataset(channels: int) -> str:
    return "bciiv2a" if channels >= len(EEG_2A) else "bciiv2b"


def interpret_gdf_events(recording: Recording, request: Request) -> None:
    """Gives cues their artefact flags and withheld classes, and marks the gaps between runs."""
    events = sorted(recording.events, key=lambda event: event.sample)
    starts, rejected, runs = (
        [e.sample for e in events if e.code == code] for code in (TRIAL_START, REJECTED, RUN_START)
    )
    cues = [event for event in events if event.code in GDF_CLASSES or event.code == GDF_WITHHELD]
    if not cues:
        return
    if len(recording.channels) == len(EEG_2A + EOG) and recording.channels[0] == "EEG-Fz":
        recording.channels = list(EEG_2A + EOG)  # the files leave most electrodes unnamed
    if starts:
        trial_of = np.searchsorted(starts, [cue.sample for cue in cues], "right")
        marked = np.isin(trial_of, np.searchsorted(starts, rejected, "right"))
        cues = [dataclasses.replace(cue, flagged=bool(flag)) for cue, flag in zip(cues, marked, strict=True)]
    if any(cue.code == GDF_WITHHELD for cue in cues):
        recording.labels_home = LABELS_HOME.format(_dataset(len(recording.channels))[-2:])
        if (codes := _true_codes(request, len(cues))) is not None:
            cues = [dataclasses.replace(cue, code=code) for cue, code in zip(cues, codes, strict=True)]
    recording.events = cues + [e for e in events if e.code not in GDF_CLASSES and e.code != GDF_WITHHELD]
    recording.classes = GDF_CLASSES | {GDF_WITHHELD: NO_LABEL}
    recording.gaps += [(start, start + FILLER_SAMPLES) for start in runs[1:]]


def _true_codes(request: Request, cues: int) -> list[str] | None:
    for path in request.namesakes(f"{request.path.stem}.mat"):
        try:
            if "classlabel" not in variable_sizes(path):
                continue
            labels = vector(variables(path)["classlabel"])
        except Exception as error:
            raise InputError(f"{path}: these true labels are corrupt ({error}). Download them again.") from None
        if len(labels) != cues or not np.isin(labels, (1, 2, 3, 4)).all():
            raise InputError(f"{path} must hold {cues} labels from 1 to 4 for {request.path}, and has {len(labels)}.")
        return [str(768 + int(label)) for label in labels]
    return None


def _recording(request: Request, samples_by_channel: Any, sfreq: float, to_microvolts: float = 1.0) -> Recording:
    signals = np.asarray(samples_by_channel).T
    if signals.ndim != 2:
        raise InputError(f"{request.path}: the signals must be sample × channel, not {signals.T.shape}.")
    names = LAYOUTS.get(len(signals)) or [str(number + 1) for number in range(len(signals))]
    return Recording(request.path, list(names), sfreq, signals.shape[1], reader_of(signals, to_microvolts), named=False)


def bnci_runs(data: Any) -> list[Mapping[str, Any]]:
    """The structs of a BNCI file's `data` cell; none if it is something else."""
    if isinstance(data, Mapping) and isinstance(data.get("X"), list):  # v7.3 gives a struct of lists
        data = [{name: values[index] for name, values in data.items()} for index in range(len(data["X"]))]
    if isinstance(data, np.ndarray) and data.dtype != object:
        return []
    runs = [getattr(run, "__dict__", run) for run in ([data] if isinstance(data, Mapping) else np.ravel(data))]
    return runs if all(isinstance(run, Mapping) and "X" in run and "trial" in run for run in runs) else []


def read_bnci(request: Request, runs: list[Mapping[str, Any]]) -> list[Recording]:
    """2a has a struct per run, 2b one per session."""
    recordings: list[Recording] = []
    for run in runs:
        starts = vector(run["trial"], int)
        if not len(starts):
            continue
        recording = _recording(request, run["X"], float(run["fs"]))
        recording.unit = 1.0
        if len(recording.channels) not in LAYOUTS:
            raise InputError(f"{request.path} is a BNCI file, but neither 2a nor 2b, so its cue times are unknown.")
        recording.dataset = _dataset(len(recording.channels))
        delay, labels = CUE_SECONDS[recording.dataset], vector(run["y"], int)
        flags = vector(run.get("artifacts"), bool)
        flags = flags if len(flags) else np.zeros(len(starts), bool)
        recording.events = [
            Event(int(start) - 1 + round(delay * recording.sfreq), str(label), bool(flag))
            for start, label, flag in zip(starts, labels, flags, strict=True)
        ]
        names = [known_class(name) or name.strip() for name in vector(run.get("classes"), str)] or KNOWN_CLASSES
        recording.classes = {str(number): name for number, name in enumerate(names, 1)}
        recording.assumptions.append(f"The cue comes {delay:g} s after each trial's start, as in {recording.dataset}.")
        if recording.dataset == "bciiv2b":
            recording.session = str(len(recordings) + (4 if request.path.stem.upper().endswith("E") else 1))
        recordings.append(recording)
    return recordings


def read_2a_npz(request: Request, content: Mapping[str, np.ndarray]) -> list[Recording]:
    notes = [f"The rate is taken to be {SFREQ:g} Hz, and event positions to count from 1, as in the GDF files."]
    recording = _recording(request, content["s"], SFREQ, stated_unit(request.options, notes))
    table = zip(vector(content["epos"], int), vector(content["etyp"], int), strict=True)
    recording.events = [Event(int(position) - 1, str(code)) for position, code in table]
    recording.assumptions += notes
    interpret_gdf_events(recording, request)
    flags = vector(content.get("artifacts"), bool)
    cues = [event for event in recording.events if event.code in (recording.classes or ())]
    if len(flags) == len(cues):
        recording.events = [
            dataclasses.replace(c, flagged=c.flagged or bool(f)) for c, f in zip(cues, flags, strict=True)
        ]
    return [recording]
