"""What MNE does not tell of an EDF or BDF file: where it pauses, its cues on that clock, and its triggers as stored."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mijax.reading.recording import Recording

Annotation = tuple[float, float, str]  # onset, duration, text
_TIMED_LIST = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")


@dataclass(frozen=True)
class _Records:
    """A file's data records as bytes (record, byte), with the header's `fields` on its channels.

    Attributes:
        spans: Where each channel lies within a record.
        width: The bytes of one sample.
    """

    content: np.ndarray
    fields: bytes
    spans: list[slice]
    width: int
    seconds: float

    def text(self, offset: int, size: int, channel: int) -> bytes:
        """`offset` is the size that the fields before this one have for one channel."""
        return self.fields[offset * len(self.spans) + size * channel :][:size].strip()

    def holds_annotations(self, channel: int) -> bool:
        return self.text(0, 16, channel).endswith(b"DF Annotations")


def _records(path: Path) -> _Records:
    with path.open("rb") as file:
        fixed = file.read(256)
        count, width = int(fixed[252:256]), 3 if fixed[0] == 255 else 2
        fields = file.read(256 * count)
    sizes = [width * int(fields[216 * count + 8 * n :][:8]) for n in range(count)]
    ends = np.cumsum(sizes)
    records = (path.stat().st_size - 256 * (count + 1)) // ends[-1]
    content = np.memmap(path, "u1", "r", 256 * (count + 1), (records, ends[-1]))
    spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    return _Records(content, fields, spans, width, float(fixed[244:252]))


def stored_codes(path: Path, position: int, samples: int) -> np.ndarray:
    """A trigger or a counter, with each value held until the next. MNE would interpolate or truncate it.

    `position` counts the channels that hold no annotations, as MNE's do.
    """
    file = _records(path)
    channel = [n for n in range(len(file.spans)) if not file.holds_annotations(n)][position]
    padded = np.zeros((file.content[:, file.spans[channel]].size // file.width, 4), "u1")
    padded[:, 4 - file.width :] = file.content[:, file.spans[channel]].reshape(-1, file.width)
    digits = padded.view("<i4")[:, 0] >> 8 * (4 - file.width)
    low, high, least, most = (float(file.text(at, 8, channel).replace(b",", b".")) for at in (104, 112, 120, 128))
    gain = (high - low) / (most - least) if most != least else 1.0
    values = (digits - least) * gain + low
    whole = np.abs(values - values.round()).max() <= max(abs(gain), 1e-6) and np.ptp(values.round()) > 0
    # BioSemi's header gives its Status channel a range that has nothing to do with the bits.
    bits = file.width == 3 and (file.text(0, 16, channel) == b"Status" or not whole)
    values = digits if bits else values
    if len(values) <= samples:
        return values[np.arange(samples) * len(values) // samples]
    return np.maximum.reduceat(values, np.arange(samples) * len(values) // samples)


def discontinuous_annotations(path: Path, recording: Recording) -> list[Annotation] | None:
    """Marks the pauses in the recording. None for a continuous file, whose records' stamps may be mere jitter.

    MNE joins the records, and drops the annotations that then seem to lie past the end.
    """
    with path.open("rb") as opened:
        if opened.read(256)[195:197] != b"+D":
            return None
    file = _records(path)
    content, seconds = file.content, file.seconds
    spans = [span for channel, span in enumerate(file.spans) if file.holds_annotations(channel)]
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
