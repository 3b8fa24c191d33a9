"""The Berlin layout: BCI Competition IV dataset 1 and III IVa, at 100 or 1000 Hz."""

import itertools
from typing import Any

import numpy as np

from mijax.reading.formats.mat_variables import variables, vector
from mijax.reading.formats.request import Request
from mijax.reading.recording import NO_LABEL, Event, Recording, code_text, reader_of
from mijax.trials.names import known_class

MICROVOLTS_PER_COUNT = 0.1
LABEL_RATE = 1000  # The evaluation files' true labels are sampled at so many Hz.
UNSCORED_SECONDS = 1.0  # The true labels leave out so much time after each cue.
LABELS_HOME = "https://www.bbci.de/competition/iv/results/"
IVA_LABELS_HOME = "https://www.bbci.de/competition/iii/results/"


def read(request: Request, content: dict[str, Any]) -> list[Recording]:
    info, signals = content["nfo"], np.asarray(content["cnt"]).T
    channels, sfreq = [name.strip() for name in vector(info["clab"], str)], float(info["fs"])
    recording = Recording(request.path, channels, sfreq, signals.shape[1], reader_of(signals, MICROVOLTS_PER_COUNT))
    recording.unit = MICROVOLTS_PER_COUNT
    if "className" in content.get("mrk", {}):
        _add_marks_of_iva(recording, content["mrk"], request)
        return [recording]
    names = _names(info["classes"])
    recording.classes, recording.dataset = dict(zip(("-1", "1"), names, strict=True)), "bciiv1"
    if "mrk" in content:
        marks = zip(vector(content["mrk"]["pos"], int), vector(content["mrk"]["y"]), strict=True)
        recording.events = [Event(int(position) - 1, code_text(label)) for position, label in marks]
        recording.assumptions.append("Cue positions are taken to count from 1.")
    elif labels := request.namesakes(f"{request.path.stem.removesuffix('_1000Hz')}_1000Hz_true_y.mat"):
        recording.events = _evaluation_cues(vector(variables(labels[0])["true_y"]), sfreq)
        recording.assumptions.append("In evaluation files, the cue is taken to be 1 s before each labelled stretch.")
    else:
        recording.labels_home = LABELS_HOME
    if request.scheme and request.scheme.subject in ("c", "d", "e"):
        recording.assumptions.append("Subjects c, d and e of dataset 1 are synthetic, not people.")
    return [recording]


def _names(classes: Any) -> list[str]:
    return [known_class(name) or name.strip() for name in vector(classes, str)]


def _add_marks_of_iva(recording: Recording, marks: dict[str, Any], request: Request) -> None:
    """Test trials have NaN for a class, and their true labels in a file of their own."""
    labels, subject = vector(marks["y"]), request.path.stem.removesuffix("_1000Hz").rpartition("_")[2]
    for path in request.namesakes(f"true_labels_{subject}.mat"):
        true = vector(variables(path)["true_y"])
        if true.shape == labels.shape and (true == labels)[np.isfinite(labels)].all():
            labels = true
            break
        recording.warnings.append(f"Not used: {path}, which contradicts the labels in {request.path}.")
    classes = {str(number): name for number, name in enumerate(_names(marks["className"]), 1)}
    recording.classes, recording.dataset = classes | {"nan": NO_LABEL}, "bciiii4a"
    recording.labels_home = IVA_LABELS_HOME
    recording.events = [
        Event(int(at) - 1, code_text(y)) for at, y in zip(vector(marks["pos"], int), labels, strict=True)
    ]
    recording.assumptions.append("Cue positions are taken to count from 1.")


def _evaluation_cues(labels: np.ndarray, sfreq: float) -> list[Event]:
    """From one value per millisecond: ±1 during imagery, 0 at rest, NaN where unscored."""
    labels = np.nan_to_num(labels)
    edges = np.flatnonzero(np.diff(labels, prepend=0, append=0))
    return [
        Event(
            round((start / LABEL_RATE - UNSCORED_SECONDS) * sfreq),
            code_text(labels[start]),
            length=((stop - start) / LABEL_RATE + UNSCORED_SECONDS) * sfreq,
        )
        for start, stop in itertools.pairwise(edges)
        if labels[start]
    ]
