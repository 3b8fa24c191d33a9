"""Euclidean alignment (He and Wu, 2020), which whitens a session by the mean covariance of its trials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mijax.text import counted
from mijax.trials.dead import dead_channels, spoilt, usually_dead
from mijax.trials.preparing.steps import State, Step

ALIGNMENT_BAND = (8.0, 30.0)  # In Hz. Below it, drift and blinks would decide the alignment.
# A trial is an outlier beyond these multiples of the median power, in all channels together or in a single one.
OUTLYING_TRIAL, OUTLYING_CHANNEL = 50.0, 150.0
OPEN_TRIALS = 32  # While trials keep coming, the latest so many are judged anew, so that a bad first one is dropped.
MEDIAN_TRIALS = 512  # So many earlier ones count in the median, since one pop may lie in dozens of a stream's windows.
EMPTY = 1e-8  # A direction with this share of the largest power holds only the rounding of floats.
# Directions are hollow if the next stronger one has `GAP` times their power, and theirs is a tiny share of the mean.
GAP, HOLLOW_MINORITY, HOLLOW_MAJORITY = 20.0, 2e-3, 1e-5
MISFIT, FEWEST_FOR_MISFIT = 8.0, 8  # So many trials must have a median power that is off by this factor.


class _Seen(NamedTuple):
    """What a fit keeps for the next one.

    Attributes:
        covariances, dead: Those of the trials that are still open, and a mask of their dead channels.
        total, settled: The sum and the count of the earlier covariances that were learnt from.
        powers: Those of the earlier trials that were not dead, shaped (trial, channel).
    """

    covariances: np.ndarray
    dead: np.ndarray
    total: np.ndarray
    settled: int
    powers: np.ndarray


@dataclass(frozen=True)
class Alignment(Step):
    """It learns nothing from dead signal or from gross outliers."""

    name, title = "alignment", "Alignment"
    fewest_trials = 10
    sfreq: float

    def fit(self, segments: np.ndarray, earlier: State | None = None) -> State:
        covariances, dead = band_covariances(segments, self.sfreq), dead_channels(segments, self.sfreq)
        seen = _Seen(covariances, dead, np.zeros(covariances.shape[1:]), 0, _powers(covariances)[:0])
        if earlier:
            covariances, dead = map(np.concatenate, zip(earlier.memory[:2], seen[:2], strict=True))
            seen = earlier.memory._replace(covariances=covariances, dead=dead)
        covariances, alive, warnings = _without_dead_signal(covariances, dead)
        powers, used = _powers(covariances), alive.copy()
        # The settled trials are judged together as one more, in case a stream began with a long artefact.
        judged = np.vstack([seen.total.diagonal() / max(seen.settled, 1), powers[alive]])
        outlying = _outlying(judged, np.concatenate([seen.powers, powers[alive]]))
        seen = seen._replace(total=0 * seen.total, settled=0) if outlying[0] else seen
        if outlying[1:].any() and (seen.settled or not outlying[1:].all()):
            used[alive] = ~outlying[1:]
            warnings.append(
                f"The alignment leaves out {counted(int(outlying[1:].sum()), 'trial')} of far more than the usual "
                "power, as from an electrode pop."
            )
        count = seen.settled + int(used.sum())
        matrix, hollow = whitening((seen.total + covariances[used].sum(0)) / max(count, 1))
        if hollow:
            warnings.append(
                f"The channels are not independent: {counted(hollow, 'combination')} of them held next to nothing, as "
                "after a gel bridge or re-referencing. The alignment does not magnify that."
            )
        old, still_open = np.s_[:-OPEN_TRIALS], (seen.covariances[-OPEN_TRIALS:].copy(), dead[-OPEN_TRIALS:])
        settling, history = covariances[old][used[old]], np.concatenate([seen.powers, powers[old][alive[old]]])
        memory = _Seen(
            *still_open, seen.total + settling.sum(0), seen.settled + len(settling), history[-MEDIAN_TRIALS:]
        )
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


def _without_dead_signal(covariances: np.ndarray, dead: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The covariances without the channels that are mostly dead, a mask of the trials that live, and warnings."""
    alive, lost = ~spoilt(dead), usually_dead(dead)
    if len(alive) and not alive.any():
        return covariances, alive, ["No trial is free of dead signal, so nothing could be aligned."]
    powers = _powers(covariances)[alive]
    if powers[:, lost].sum() <= EMPTY * powers.sum():  # A reference channel is flat by design, and needs no word.
        return covariances, alive, []
    warning = f"The alignment leaves out {counted(int(lost.sum()), 'channel')}, dead in most trials."
    return covariances * np.outer(~lost, ~lost), alive, [warning]


def _outlying(powers: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A mask over `powers` (trial, channel). The lower median lets a pop stand out even among two trials."""
    if not len(among):
        return np.zeros(len(powers), bool)
    middle = (len(among) - 1) // 2
    usual, total = (np.partition(x, middle, 0)[middle] for x in (among, among.sum(1)))
    in_one_channel = (powers > OUTLYING_CHANNEL * usual) & (usual > EMPTY * total)
    return (powers.sum(1) > OUTLYING_TRIAL * total) | in_one_channel.any(1)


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
