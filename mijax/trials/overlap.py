"""Trials whose segments share samples of their recording, as in a fast series of flashes."""

import dataclasses

import numpy as np

from mijax.trials.trials import Trials, centred

MOST_PAIRS, FEWEST_SAMPLES = 25, 8
SIGNATURE_SAMPLES, SIGNATURE_CHANNELS = 20, 3
MOST_CANDIDATES = 64  # So many places with a trial's signature are compared, so that flat data takes no longer.
PREDICTOR_ORDER = 4
LEAST_CORRELATION, SAME_SIGNS = 0.8, 0.9
CROPS_WARNING = (
    "Some trials share their samples, as overlapping crops of one trial do, so they are not independent. Folds within "
    "a subject test stretches of them, and train on none that overlaps a test trial."
)


def overlapping(trials: Trials, rows: np.ndarray, others: np.ndarray, seconds: float) -> np.ndarray:
    """A mask of the `rows` whose segment of this length overlaps that of one of `others`, itself aside.

    All are trials of one subject. Those of one block count as overlapping, since they share its drift and its noise.
    """
    found, reach = np.zeros(len(rows), bool), seconds - 0.25 / trials.sfreq  # segments that only touch share nothing
    for session in np.unique(trials.sessions[others]):
        own = (trials.sessions[rows] == session) & np.isfinite(trials.onsets[rows])
        onsets, times = trials.onsets[rows[own]], np.sort(trials.onsets[others[trials.sessions[others] == session]])
        near = times.searchsorted(onsets + reach, "left") - times.searchsorted(onsets - reach, "right")
        found[own] = near > np.isin(rows[own], others)
        blocks = trials.blocks[others[trials.sessions[others] == session]]
        found |= (trials.sessions[rows] == session) & np.isin(trials.blocks[rows], blocks[blocks >= 0])
    return found


def borne_out(onsets: np.ndarray, signals: np.ndarray, sfreq: float) -> bool:
    """Whether cut trials that would overlap by these onsets do. Epochs made from an array have made-up ones."""
    order = np.argsort(onsets)
    shifts = np.round(np.diff(onsets[order]) * sfreq).astype(int)
    likeness = []
    for pair in np.flatnonzero(shifts <= signals.shape[2] - FEWEST_SAMPLES)[:MOST_PAIRS]:
        first = centred(signals[order[pair], :, shifts[pair] :])
        second = centred(signals[order[pair + 1], :, : first.shape[1]])
        likeness.append(np.linalg.norm(first - second) <= 0.7 * np.linalg.norm(first))
    return not likeness or bool(np.mean(likeness) >= 0.5)


def _signatures(signals: np.ndarray) -> np.ndarray:
    """For each (trial, sample), a number that spells out where the next few samples rise.

    No gain or offset changes it.
    """
    rises = (np.diff(signals[:, :SIGNATURE_CHANNELS]) > 0).astype(np.uint64)
    digits = (rises << np.arange(rises.shape[1], dtype=np.uint64)[:, None]).sum(1, dtype=np.uint64)
    length = digits.shape[1] - SIGNATURE_SAMPLES + 1
    signatures = np.zeros((len(digits), length), np.uint64)
    for lag in range(SIGNATURE_SAMPLES):
        signatures = signatures << np.uint64(SIGNATURE_CHANNELS) | digits[:, lag : lag + length]
    return signatures


def _same_samples(first: np.ndarray, second: np.ndarray, shift: int) -> bool:
    """Whether `second` repeats `first` from its sample `shift` on."""
    first, second = (first, second) if shift >= 0 else (second, first)
    a = np.diff(first[:SIGNATURE_CHANNELS, abs(shift) :].astype(np.float64))
    b = np.diff(second[:SIGNATURE_CHANNELS, : a.shape[1] + 1].astype(np.float64))
    if not (a * b).sum() > LEAST_CORRELATION * np.linalg.norm(a) * np.linalg.norm(b):
        return False
    # Strong mains hum makes any two trials alike, so what the samples before predict is taken out of both.
    a, b = (
        np.lib.stride_tricks.sliding_window_view(x, PREDICTOR_ORDER + 1, 1).reshape(-1, PREDICTOR_ORDER + 1)
        for x in (a, b)
    )
    calm = np.abs(a).max(1) <= np.quantile(np.abs(a).max(1), 0.9)
    predictor = np.append(np.linalg.lstsq(a[calm, :-1], a[calm, -1])[0], -1)
    agreement = np.sign(a @ predictor) * np.sign(b @ predictor)
    return bool((agreement > 0).sum() > max(SAME_SIGNS * np.count_nonzero(agreement), SIGNATURE_SAMPLES))


def shared_samples(signals: np.ndarray) -> list[tuple[int, int, int]]:
    """Pairs of trials that share samples, in whatever order they lie, each with how many samples the second lags."""
    if signals.shape[2] < 2 * SIGNATURE_SAMPLES:
        return []
    signatures = _signatures(signals)
    # A taper or a padded end spoils a crop's first samples, so a place further in is looked for too.
    probes = signatures[:, (starts := [0, signatures.shape[1] // 4])]
    known = np.unique(probes)
    trials, samples = np.nonzero(known[np.minimum(known.searchsorted(signatures), len(known) - 1)] == signatures)
    found, pairs = signatures[trials, samples], {}
    for (trial, probe), signature in np.ndenumerate(probes):
        for place in np.flatnonzero(found == signature)[:MOST_CANDIDATES]:
            other, shift = int(trials[place]), int(samples[place]) - starts[probe]
            if other != trial and (other, trial) not in pairs and _same_samples(signals[other], signals[trial], shift):
                pairs[other, trial] = shift
    return [(first, second, shift) for (first, second), shift in pairs.items()]


def _starts_in_samples(count: int, length: int, pairs: list[tuple[int, int, int]]) -> np.ndarray:
    """Lays each family of overlapping trials out as it was recorded, and the families one after another."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for first, second, shift in pairs:
        neighbours[first].append((second, shift))
        neighbours[second].append((first, -shift))
    starts, end = np.full(count, np.nan), 0.0
    for root in (trial for trial in range(count) if np.isnan(starts[trial])):
        starts[root], family = 0, [root]
        for trial in family:
            for other, shift in (x for x in neighbours[trial] if np.isnan(starts[x[0]])):
                starts[other] = starts[trial] + shift
                family.append(other)
        starts[family] += end - starts[family].min()
        end = starts[family].max() + 2 * length
    return starts


def with_onsets_of_crops(trials: Trials) -> Trials:
    """Gives onsets to sessions that have none, if their trials' content shows that they overlap."""
    onsets, found = trials.onsets.copy(), False
    for rows in trials.session_rows().values():
        if np.isnan(onsets[rows]).all() and (pairs := shared_samples(trials.signals[rows, :SIGNATURE_CHANNELS])):
            onsets[rows], found = _starts_in_samples(len(rows), trials.signals.shape[2], pairs) / trials.sfreq, True
    return dataclasses.replace(trials, onsets=onsets).noting([CROPS_WARNING]) if found else trials
