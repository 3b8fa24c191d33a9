"""What MNE does not tell of an EDF or BDF file: where a discontinuous one pauses, and its cues on that clock."""

import re
from pathlib import Path

import numpy as np

from mijax.reading.recording import Recording

Annotation = tuple[float, float, str]  # onset, duration, text
_TIMED_LIST = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")


def discontinuous_annotations(path: Path, recording: Recording) -> list[Annotation] | None:
    """Marks the pauses in the recording. None for a continuous file, whose records' stamps may be mere jitter.

    MNE joins the records, and drops the annotations that then seem to lie past the end.
    """
    with path.open("rb") as file:
        fixed = file.read(256)
        if fixed[195:197] != b"+D":
            return None
        count, width = int(fixed[252:256]), 3 if fixed[0] == 255 else 2
        fields = file.read(256 * count)
    labels = [fields[16 * n : 16 * n + 16].strip() for n in range(count)]
    sizes = [width * int(fields[216 * count + 8 * n :][:8]) for n in range(count)]
    ends, seconds = np.cumsum(sizes), float(fixed[244:252])
    records = (path.stat().st_size - 256 * (count + 1)) // ends[-1]
    content = np.memmap(path, "u1", "r", 256 * (count + 1), (records, ends[-1]))
    spans = [slice(ends[n] - sizes[n], ends[n]) for n in range(count) if labels[n].endswith(b"DF Annotations")]
    starts, annotations = [], []
    for record in content:
        lists = _TIMED_LIST.findall(b"\0".join(record[span].tobytes() for span in spans))
        if not lists:
            raise ValueError("a record of this discontinuous file has no time")
        starts.append(float(lists[0][0]))
        for onset, duration, texts in lists:
            annotations += [
                (float(onset), float(duration or 0), _decoded(text)) for text in texts.split(b"\x14") if text
            ]
    missing, per_record = (np.diff(starts) - seconds) * recording.sfreq, round(seconds * recording.sfreq)
    recording.add_breaks({(n + 1) * per_record: missing[n] for n in np.flatnonzero(np.abs(missing) > 0.5).tolist()})
    return [(onset - starts[0], duration, text) for onset, duration, text in annotations]


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin1")
