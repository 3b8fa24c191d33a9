"""BCI Competition IV dataset 1, at 100 or 1000 Hz."""

import itertools
from typing import Any

import numpy as np

from mijax.reading.formats.mat_variables import variables, vector
from mijax.reading.formats.request import Request
from mijax.reading.recording import Event, Recording, code_text, reader_of
from mijax.trials.names import known_class

MICROVOLTS_PER_COUNT = 0.1
LABEL_RATE = 1000  # Hz, of the evaluation files' true labels
UNSCORED_SECONDS = 1.0  # after each cue
LABELS_HOME = "https://www.bbci.de/competition/iv/results/"


def read(request: Request, content: dict[str, Any]) -> list[Recording]:
    info, signals = content["nfo"], np.asarray(content["cnt"]).T
    channels, sfreq = [name.strip() for name in vector(info["clab"], str)], float(info["fs"])
    names = [known_class(name) or name.strip() for name in vector(info["classes"], str)]
    recording = Recording(request.path, channels, sfreq, signals.shape[1], reader_of(signals, MICROVOLTS_PER_COUNT))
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


def _evaluation_cues(labels: np.ndarray, sfreq: float) -> list[Event]:
    """From one value per millisecond: ±1 during imagery, 0 at rest, NaN where unscored."""
    labels = np.nan_to_num(labels)
    edges = np.flatnonzero(np.diff(labels, prepend=0, append=0))
    return [
        Event(
            round((start / LABEL_RATE - UNSCORED_SECONDS) * sfreq),
            code_text(labels[start]),
            duration=(stop - start) / LABEL_RATE + UNSCORED_SECONDS,
        )
        for start, stop in itertools.pairwise(edges)
        if labels[start]
    ]
