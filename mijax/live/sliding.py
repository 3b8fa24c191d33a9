"""`predict --sliding`: whole recordings → a row for each window, and what the scores for use need."""

import functools
from collections.abc import Sequence

import numpy as np

from mijax.decoding.checkpoint import Checkpoint
from mijax.decoding.given import Given
from mijax.decoding.new_files import Needs
from mijax.live.decoder import Decoder
from mijax.live.recordings import Origin, each_recording
from mijax.live.scores import Slid
from mijax.reading.options import ReadOptions
from mijax.settings.commanding import Commanding


def slide(
    checkpoint: Checkpoint,
    needs: Needs,
    path: str,
    options: ReadOptions,
    subjects: Sequence[str] | None,
    settings: Commanding,
) -> tuple[list[list], list[Slid], list[str]]:
    """The rows, the recordings that have cues of the model's classes, and notes."""
    found, notes = each_recording(functools.partial(_slid, checkpoint, settings), needs, path, options, subjects)
    cued = [slid for _, slid in found if any(trial.label in checkpoint.classes for trial in slid.trials)]
    return [row for rows, _ in found for row in rows], cued, notes


def _slid(checkpoint: Checkpoint, settings: Commanding, origin: Origin, recording: Given) -> tuple[list[list], Slid]:
    decoder = Decoder(checkpoint, origin, recording, settings)
    decisions = list(decoder.decisions(recording.signals))
    ends, values = (np.array([getattr(x.window, name) for x in decisions]) for name in ("end", "probabilities"))
    return list(map(decoder.row, decisions)), Slid(
        checkpoint.classes, decoder.stream.sfreq, ends, values, origin.trials
    )
