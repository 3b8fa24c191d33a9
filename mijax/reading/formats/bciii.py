"""The .mat files of BCI Competition II: `x_train`, `y_train` and `x_test`, with no rate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.formats import cut_arrays
from mijax.reading.formats.request import Request
from mijax.reading.formats.stated_facts import StatedFacts, flattened
from mijax.reading.recording import Recording


def read(request: Request, content: Mapping[str, Any]) -> list[Recording]:
    """The training trials are session 1, and the test trials session 2."""
    facts, recordings = StatedFacts(request.path, flattened(content)), []
    if not (facts.rate() or request.options.sfreq or request.options.recorded_sfreq):
        raise InputError(
            f"{request.path} does not state its sampling rate. Give it with --sfreq; BCI Competition II's data set III "
            "has 128 Hz and needs --tmin -3, and data set IV has 100 or 1000 Hz."
        )
    for session, part in (("1", "train"), ("2", "test")):
        if f"x_{part}" in content:
            (recording,) = cut_arrays.read(request, np.asarray(content[f"x_{part}"]), content.get(f"y_{part}"), facts)
            recording.session = session
            recording.assumptions.append("x_train is taken to be session 1, and x_test session 2.")
            recordings.append(recording)
    return recordings
