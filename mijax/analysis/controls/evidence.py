"""What each control that reads signals may see of a trial. No feature depends on another trial."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from mijax.analysis.controls.sources import BEFORE_CUE, Sources, View
from mijax.features.geometry import bin_means
from mijax.ranges import Range
from mijax.trials.names import BESIDE_THE_EYES, CHANNEL_GROUPS, members
from mijax.trials.preparing.preparation import Preparation

SLOW_BIN, FAST_BIN, MOST_BINS = 0.25, 0.1, 20  # The first two are in seconds.
RHYTHMS = ((4.0, 8.0), (8.0, 13.0), (13.0, 30.0))
MUSCLE_BANDS = ((40.0, 60.0), (60.0, 120.0))
MAINS, MAINS_MARGIN = (50.0, 60.0), 3.0
NARROWEST_HZ, SHORTEST_SECONDS = 8.0, 0.1
FILTERED_OUT = 1e-3  # A band was filtered out if it has under this share of the power density at 8-25 Hz.
BLOCK = 256  # So many trials are computed at a time.


class Unsupported(Exception):
    """The data cannot support a control. Holds the reason."""


@dataclass(frozen=True)
class Evidence:
    features: np.ndarray  # (trial, feature)
    rows: np.ndarray  # These are the trials' positions among those of the study.
    sees: str


def _features(view: View, segment: Range, of: Callable[[np.ndarray], np.ndarray], signals: np.ndarray) -> np.ndarray:
    trials = view.trials
    preparation = Preparation(segment, trials.sfreq)
    blocks = (slice(start, start + BLOCK) for start in range(0, len(trials), BLOCK))
    features = np.concatenate([of(preparation.cut(signals, trials.sfreq, trials.tmin, rows)) for rows in blocks])
    return features.reshape(len(trials), -1)


def _waveform(x: np.ndarray, sfreq: float, seconds: float) -> np.ndarray:
    return x @ bin_means(x.shape[2], int(np.clip(round(x.shape[2] / sfreq / seconds), 2, MOST_BINS)))


def _spectra(x: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """The spectra have steps of about 1 Hz."""
    return signal.welch(x, sfreq, nperseg=min(round(sfreq), x.shape[2]), nfft=round(sfreq))


def _log_power(x: np.ndarray, sfreq: float, bands: Iterable[Range], clear: np.ndarray | bool = True) -> np.ndarray:
    hz, density = _spectra(x, sfreq)
    masks = [mask for low, high in bands if (mask := (hz >= low) & (hz < high) & clear).any()]
    return np.log(np.stack([density[..., mask].mean(-1) for mask in masks], -1) + 1e-12)


def _waveform_and_power(sfreq: float, seconds: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.concatenate([_waveform(x, sfreq, seconds), _log_power(x, sfreq, RHYTHMS)], -1)


def _picked(view: View, names: Sequence[str]) -> np.ndarray:
    return view.trials.signals[:, [view.trials.channels.index(name) for name in names]]


def eyes(sources: Sources, segment: Range) -> Evidence:
    view = sources.all_channels
    trials, names = view.trials, members(view.trials.channels, BESIDE_THE_EYES)
    signals = _picked(view, names)
    if trials.eog is not None and np.isfinite(trials.eog).all():
        names, signals = [*names, "the EOG"], np.concatenate([signals, trials.eog], 1)
    if not names:
        raise Unsupported(f"The data has no EOG, and no channel near the eyes, such as Fp1, AF7 or F7. {view.limit}")
    features = _features(view, segment, lambda x: _waveform(x, trials.sfreq, SLOW_BIN), signals)
    return Evidence(features, view.rows, f"The slow waveform of {', '.join(names)}.")


def visual(sources: Sources, segment: Range) -> Evidence:
    view = sources.all_channels
    names = members(view.trials.channels, CHANNEL_GROUPS["occipital"])
    if not names:
        raise Unsupported(f"The data has no occipital channel, such as O1, Oz or PO7. {view.limit}")
    features = _features(view, segment, _waveform_and_power(view.trials.sfreq, FAST_BIN), _picked(view, names))
    return Evidence(features, view.rows, f"The waveform and the power at 4-30 Hz of {', '.join(names)}.")


def muscle(sources: Sources, segment: Range, stimuli: Sequence[float] = ()) -> Evidence:
    view, (low, high) = sources.all_channels, (MUSCLE_BANDS[0][0], MUSCLE_BANDS[-1][1])
    trials, sfreq = view.trials, view.trials.sfreq
    hz, density = _spectra(trials.signals[:: -(-len(trials) // BLOCK)], sfreq)
    clear = (hz >= low) & (hz < min(high, 0.45 * sfreq))
    for base, margin in (*((mains, MAINS_MARGIN) for mains in MAINS), *((flicker, 1.0) for flicker in stimuli)):
        clear &= np.abs(hz - base * np.round(hz / base)) > margin
    if clear.sum() < NARROWEST_HZ:
        raise Unsupported(f"At {sfreq:g} Hz too little of the spectrum lies above {low:g} Hz and clear of the mains.")
    typical = np.median(density, (0, 1))
    if np.quantile(typical[clear], 0.75) <= FILTERED_OUT * np.median(typical[(hz >= 8) & (hz <= 25)]):
        raise Unsupported(f"The data has almost no power above {low:g} Hz: it seems to be low-passed.")
    features = _features(view, segment, lambda x: _log_power(x, sfreq, MUSCLE_BANDS, clear), trials.signals)
    avoided = "the mains and the stimuli's harmonics" if stimuli else "the mains"
    sees = f"The power at {low:g}-{hz[clear].max():.0f} Hz, clear of {avoided}, of all channels."
    return Evidence(features, view.rows, sees)


def before_cue(sources: Sources) -> Evidence:
    view = sources.before_cue
    trials = view.trials
    segment = (max(trials.tmin, BEFORE_CUE[0]), min(trials.span[1], BEFORE_CUE[1]))
    if segment[1] - segment[0] < SHORTEST_SECONDS - 1e-6:
        raise Unsupported(f"The trials hold less than {SHORTEST_SECONDS:g} s before the cue. {view.limit}")
    features = _features(view, segment, _waveform_and_power(trials.sfreq, SLOW_BIN), trials.signals)
    sees = f"The waveform and the power at 4-30 Hz of all channels, in the {-segment[0]:.2g} s before the cue."
    return Evidence(features, view.rows, sees)
