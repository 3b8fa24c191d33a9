"""Signals that a caller gives in Python, as an array or as one of MNE's objects."""

import dataclasses
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.trials.names import electrode_key, is_electrode
from mijax.trials.trials import same_rate


@dataclass(frozen=True)
class Given:
    """Signals in µV with what is known of them. `bad` and `eog` name the channels that an object marks as such.

    No window may span one of the `gaps`, each of which is a first sample and an end.
    """

    signals: np.ndarray
    channels: Sequence[str] | None
    sfreq: float | None
    tmin: float | None
    bad: Sequence[str] = ()
    eog: Sequence[str] = ()
    gaps: Sequence[tuple[int, int]] = ()


def is_from_mne(signals: Any) -> bool:
    """scikit-learn cuts `Epochs` into a list of single ones."""
    first, mne = signals[0] if isinstance(signals, list) and signals else signals, sys.modules.get("mne")
    return mne is not None and isinstance(first, mne.BaseEpochs | mne.io.BaseRaw)


def given(signals: Any, channels: Sequence[str] | None, sfreq: float | None, tmin: float | None) -> Given:
    """What an object states counts. An argument may name what it leaves open, but must not contradict it."""
    if isinstance(signals, Given):
        return signals
    if not is_from_mne(signals):
        return Given(np.asarray(signals), None if channels is None else list(channels), sfreq, tmin)
    from mijax.reading.objects import contents

    parts = [Given(*contents(part)) for part in (signals if isinstance(signals, list) else [signals])]
    if len({(tuple(x.channels or ()), x.sfreq, x.tmin, x.signals.shape[1:]) for x in parts}) > 1:
        raise InputError("The epochs in the list differ in their channels, their rate or their times.")
    own = dataclasses.replace(parts[0], signals=np.concatenate([part.signals for part in parts]))
    assert own.sfreq and own.channels
    if sfreq and not same_rate(sfreq, own.sfreq):
        raise InputError(f"sfreq is {sfreq:g}, but the signals state {own.sfreq:g} Hz. Leave sfreq out.")
    if tmin is not None and own.tmin is not None and abs(tmin - own.tmin) * own.sfreq > 0.5:
        raise InputError(
            f"tmin is {tmin:g}, but the epochs start at {own.tmin:g} s. Leave tmin out or, if their time 0 is not the "
            f"cue, call epochs.shift_time({tmin:g}, relative=False)."
        )
    if channels is None or set(map(electrode_key, channels)) <= set(map(electrode_key, own.channels)):
        return own
    names = dict(zip(own.channels, channels, strict=False))
    if len(channels) != len(own.channels) or any(_contradicts(*pair) for pair in names.items()):
        raise InputError(
            f"channels names {', '.join(channels)}, but the signals state {', '.join(own.channels)}. Leave channels "
            "out, or correct the object with its rename_channels."
        )
    return dataclasses.replace(
        own, channels=list(channels), bad=[names[x] for x in own.bad], eog=[names[x] for x in own.eog]
    )


def _contradicts(own: str, stated: str) -> bool:
    """Only an electrode's name says where a channel was. BioSemi's A1 to A32 merely number theirs."""
    return is_electrode(own) and not re.fullmatch(r"A\d+", own) and electrode_key(own) != electrode_key(stated)
