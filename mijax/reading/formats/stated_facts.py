"""What a file of plain arrays states beside its signals: the rate, the channels' names, and the time axis."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mijax.reading.channels.roles import squeezed
from mijax.reading.formats.mat_variables import RATE_NAME
from mijax.trials.names import is_electrode, without_common_reference

_SPELT_OUT = ("channels", "channelnames", "chnames", "channames", "chanlabels", "channellabels")
NAMES = (*_SPELT_OUT, "chans", "clab", "electrodes")
TIMES = ("times", "time", "t", "timeaxis", "timevector", "timepoints", "timems", "tvec")
STARTS = ("tmin", "xmin")


def flattened(content: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A struct's fields count as variables, and EEGLAB's `chanlocs` as the channels' names."""
    found: dict[str, np.ndarray] = {}
    for name, value in content.items():
        if name == "chanlocs" and isinstance(value, list) and all(isinstance(x, Mapping) for x in value):
            found["channels"] = np.array([x.get("labels", "") for x in value], object)
        elif isinstance(value, Mapping):
            found |= flattened(value)
        elif not name.startswith("__"):
            found[name] = _array(value)
    return found


def _array(value: Any) -> np.ndarray:
    if not isinstance(value, list):
        return np.asarray(value)
    cells = np.empty(len(value), object)
    for number, cell in enumerate(value):
        cells[number] = cell
    return cells


@dataclass(frozen=True)
class StatedFacts:
    path: Path
    arrays: dict[str, np.ndarray]

    def _named(self, names: tuple[str, ...], kinds: str) -> list[np.ndarray]:
        return [x for name, x in self.arrays.items() if squeezed(name) in names and x.dtype.kind in kinds]

    def rate(self) -> float | None:
        numbers = ((name, x) for name, x in self.arrays.items() if x.size == 1 and x.dtype.kind in "fiu")
        return next((float(x.item()) for name, x in numbers if RATE_NAME.fullmatch(squeezed(name)) and x > 0), None)

    def channel_lists(self) -> list[list[str]]:
        """`label` and `labels` may hold classes as well, so they count only if they name an electrode."""
        lists = []
        for names, ambiguous in ((NAMES, False), (("label", "labels"), True)):
            for x in self._named(names, "OUS"):
                texts = [name.decode() if isinstance(name, bytes) else name for name in np.ravel(x).tolist()]
                if texts and all(isinstance(name, str) for name in texts):
                    texts = [name.strip() for name in texts]
                    distinct = len(set(texts)) == len(texts) > 1
                    lists += (
                        [texts]
                        if not ambiguous or distinct or any(map(is_electrode, without_common_reference(texts)))
                        else []
                    )
        return lists

    def channels(self, count: int, warnings: list[str]) -> list[str] | None:
        lists = self.channel_lists()
        fitting = next((names for names in lists if len(names) == count), None)
        if fitting is None and (lists := [names for names in lists if any(map(is_electrode, names))]):
            warnings.append(
                f"{self.path} lists {len(lists[0])} channel names for {count} channels, so they are not used."
            )
        return fitting

    def rate_and_start(self, samples: int, warnings: list[str]) -> tuple[float | None, float | None]:
        """The start is in seconds.

        A time axis may count seconds or milliseconds, and gives the rate if nothing else does.
        """
        rate = self.rate()
        start = next((float(x.item()) for x in self._named(STARTS, "fiu") if x.size == 1), None)
        axis = next((x.astype(float) for x in self._named(TIMES, "fiu") if x.shape == (samples,)), None)
        if (
            axis is None
            or not (step := np.ptp(axis) / max(samples - 1, 1)) > 0
            or not np.allclose(np.diff(axis), step, 0.3)
        ):
            return rate, start
        if step == 1 and axis[0] in (0, 1):  # It only counts the samples.
            return rate, start
        unit = 1e-3 if step > 0.05 else 1.0
        shown = round(1 / (step * unit), 2)
        if rate and abs(shown / rate - 1) > 0.02:
            warnings.append(f"{self.path} states {rate:g} Hz, which is used, but its time axis shows {shown:g} Hz.")
        # MATLAB's (1:n) / rate begins one sample late, and means a start at 0.
        return rate or shown, 0.0 if np.isclose(axis[0], step) else round(axis[0] * unit, 9)
