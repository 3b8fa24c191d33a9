"""`--units`, for files that state a unit and may be wrong about it."""

import re

import numpy as np

from mijax.reading.options import MICROVOLTS, ReadOptions
from mijax.reading.recording import Recording, stated_unit
from mijax.trials.checks import PLAUSIBLE_DEVIATION

_WORDS = {"microvolt": "uv", "muv": "uv", "millivolt": "mv", "nanovolt": "nv", "volt": "v"}


def microvolts_per(unit: str) -> float | None:
    """None for what is no voltage."""
    name = re.sub(r"s$", "", unit.strip().lower())
    return MICROVOLTS.get(_WORDS.get(name, name))


def stated_units(
    written: list[str], options: ReadOptions, assumptions: list[str], usual: float | None = None
) -> tuple[float | None, np.ndarray]:
    """The file's unit, if any channel or its device has one, and each channel's µV per stored value."""
    units = list(map(microvolts_per, written))
    unit = next(filter(None, units), usual)
    others = unit or stated_unit(options, assumptions)
    return unit, np.array([own or others for own in units])


def typical_deviation(signals: np.ndarray, sfreq: float) -> float:
    """Within a second, so that a slow drift does not count."""
    length = int(np.clip(sfreq, 2, signals.shape[-1]))
    seconds = signals[..., : signals.shape[-1] // length * length].reshape(-1, length)
    deviations = seconds[:: max(len(seconds) // 499, 1)].std(1)
    return float(np.median(deviations[deviations > 0])) if (deviations > 0).any() else 0.0


def read_microvolts(recording: Recording, positions: list[int], options: ReadOptions) -> np.ndarray:
    """--units overrules a file only if that turns implausible values into plausible ones."""
    signals = recording.read(positions)
    if options.units is None or recording.unit is None or np.isclose(MICROVOLTS[options.units], recording.unit):
        return signals
    factor, deviation = MICROVOLTS[options.units] / recording.unit, typical_deviation(signals, recording.sfreq)
    before, after = (PLAUSIBLE_DEVIATION[0] <= x <= PLAUSIBLE_DEVIATION[1] for x in (deviation, deviation * factor))
    if after and not before:
        recording.assumptions.append("The unit that the files state is implausible, and --units replaces it.")
        return signals * factor
    reason = "its own gives plausible values" if before else f"it would give a deviation of {deviation * factor:.3g} µV"
    recording.warnings.append(f"--units was not applied to {recording.path}, which has a unit: {reason}.")
    return signals
