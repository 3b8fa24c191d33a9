"""Euclidean alignment (He and Wu, 2020), which whitens a session by the mean covariance of its trials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mijax.text import counted
from mijax.trials.dead import dead_channels, spoilt, usually_dead
from mijax.trials.steps import State, Step, within_amplitude

ALIGNMENT_BAND = (8.0, 30.0)  # In Hz. Below it, drift and blinks would decide the alignment.
# A trial is an outlier beyond these multiples of the median power, in all channels together or in a single one.
OUTLYING_TRIAL, OUTLYING_CHANNEL = 50.0, 150.0
OPEN_TRIALS = 32  # While trials keep coming, the latest so many are judged anew, so that a bad first one is dropped.
EMPTY = 1e-8  # A direction with this share of the largest power holds only the rounding of floats.
# Directions are hollow if the next stronger one has `GAP` times their power, and theirs is a tiny share of the mean.
GAP, HOLLOW_MINORITY, HOLLOW_MAJORITY = 20.0, 2e-3, 1e-5
MISFIT, FEWEST_FOR_MISFIT = 8.0, 8  # So many trials must have a median power that is off by this factor.


class _Seen(NamedTuple):
    """The sum and the count of the covariances that are settled, and the trials that are still open."""

    total: np.ndarray | float
    settled: int
    covariances: np.ndarray
    dead: np.ndarray


@dataclass(frozen=True)
class Alignment(Step):
    """It learns nothing from dead signal, from gross outliers, or from trials beyond `amplitude_limit` µV."""

    name = "alignment"
    fewest_trials = 10
    sfreq: float
    amplitude_limit: float = 0.0

    def fit(self, segments: np.ndarray, earlier: State | None = None) -> State:
        segments = segments[within_amplitude(segments, self.amplitude_limit)]
        seen = _Seen(0.0, 0, band_covariances(segments, self.sfreq), dead_channels(segments, self.sfreq))
        if earlier:
            covariances, dead = map(np.concatenate, zip(earlier.memory[2:], seen[2:], strict=True))
            seen = earlier.memory._replace(covariances=covariances, dead=dead)
        covariances, used, warnings = _screened(seen.covariances, seen.dead)
        count = seen.settled + int(used.sum())
        matrix, hollow = whitening((seen.total + covariances[used].sum(0)) / max(count, 1))
        if hollow:
            warnings.append(
                f"The channels are not independent: {counted(hollow, 'combination')} of them held next to nothing, as "
                "after a gel bridge or re-referencing. The alignment does not magnify that."
            )
        old = covariances[:-OPEN_TRIALS][used[:-OPEN_TRIALS]]
        still_open = seen.covariances[-OPEN_TRIALS:].copy(), seen.dead[-OPEN_TRIALS:]
        memory = _Seen(seen.total + old.sum(0), seen.settled + len(old), *still_open)
        return State({"whitening": matrix}, memory, count, tuple(warnings))

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        return state.arrays["whitening"] @ segments

    def misfit(self, state: State, prepared: np.ndarray) -> str:
        """Aligned trials that fit have a power of 1 in each channel, less the share of any empty direction."""
        if len(prepared) < FEWEST_FOR_MISFIT:
            return ""
        matrix = state.arrays["whitening"]
        expected = np.diag(matrix @ np.linalg.pinv(matrix, 1e-6, hermitian=True))
        powers = np.median(_powers(band_covariances(prepared, self.sfreq)), 0)
        ratios = powers[expected > 0.01] / expected[expected > 0.01]
        if ((ratios >= 1 / MISFIT) & (ratios <= MISFIT)).all():
            return ""
        return (
            f"The trials no longer fit the calibration: their aligned channels have {ratios.min():.2g} to "
            f"{ratios.max():.3g} times its power. Check the electrodes and the unit, or calibrate again."
        )


def _powers(covariances: np.ndarray) -> np.ndarray:
    return covariances.diagonal(axis1=1, axis2=2)


def _screened(covariances: np.ndarray, dead: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The covariances without the channels that are mostly dead, a mask of the trials to learn from, and warnings."""
    used, lost, warnings = ~spoilt(dead), usually_dead(dead), []
    if not used.any():
        return covariances, used, ["No trial is free of dead signal, so nothing could be aligned."] * bool(len(used))
    powers = _powers(covariances)[used]
    # A reference channel is flat by design, and needs no word.
    if powers[:, lost].sum() > EMPTY * powers.sum():
        covariances, powers = covariances * np.outer(~lost, ~lost), powers * ~lost
        warnings.append(f"The alignment leaves out {counted(int(lost.sum()), 'channel')}, dead in most trials.")
    # The lower median lets a pop stand out even among two trials.
    total, usual = powers.sum(1), np.quantile(powers, 0.5, 0, method="lower")
    outlying = total > OUTLYING_TRIAL * np.quantile(total, 0.5, method="lower")
    outlying |= (powers > OUTLYING_CHANNEL * usual + EMPTY * usual.sum()).any(1)
    if outlying.any() and not outlying.all():
        used[used] = ~outlying
        warnings.append(
            f"The alignment leaves out {counted(int(outlying.sum()), 'trial')} of far more than the usual power, as "
            "from an electrode pop."
        )
    return covariances, used, warnings


def band_covariances(segments: np.ndarray, sfreq: float) -> np.ndarray:
    """(trial, channel, channel), of the part of each trial that lies in `ALIGNMENT_BAND`."""
    samples = segments.shape[2]
    hz, taper = np.fft.rfftfreq(samples, 1 / sfreq), np.ones(samples)
    ramp = np.hanning(2 * (samples // 10) + 2)[1 : samples // 10 + 1]
    # Without the taper, the jump between a drifting segment's two ends would leak into the band.
    taper[: len(ramp)], taper[samples - len(ramp) :] = ramp, ramp[::-1]
    spectra = np.fft.rfft(segments * taper)[..., (hz >= ALIGNMENT_BAND[0]) & (hz <= ALIGNMENT_BAND[1])]
    return 2 * (spectra @ spectra.conj().swapaxes(1, 2)).real / (samples * (taper**2).sum())


def whitening(covariance: np.ndarray) -> tuple[np.ndarray, int]:
    """The inverse square root of a covariance, and the number of its hollow directions.

    An empty direction, as after re-referencing, stays so. A hollow one gets the gain of the weakest that is sound.
    """
    powers, directions = np.linalg.eigh(covariance)
    present = powers > EMPTY * powers[-1]
    # Many directions far below a single strong one are more likely to be EEG under noise that all channels share.
    limits = np.where(np.arange(1, len(powers)) <= len(powers) / 2, HOLLOW_MINORITY, HOLLOW_MAJORITY) * powers.mean()
    gaps = np.flatnonzero(present[:-1] & (GAP * powers[:-1] < powers[1:]) & (powers[:-1] < limits))
    sound = gaps[-1] + 1 if len(gaps) else 0
    gains = np.where(present, 1 / np.sqrt(np.where(present, np.maximum(powers, powers[sound]), 1)), 0)
    return ((directions * gains) @ directions.T).astype(np.float32), int(present[:sound].sum())
