"""Finds the same EEG in two groups of trials, also after one was filtered, re-referenced, cleaned or reordered.

Such steps change the amplitude at each frequency but hardly its phase, so trials are compared by their phases alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

CHANNELS, BLOCKS, BINS = 3, 3, 12
LOWEST_HZ, HIGHEST_HZ, LONGEST_BLOCK_SECONDS = 6.0, 30.0, 0.67
FEWEST_TRIALS, PROBES = 3, 4
# Unrelated trials agree by about 0, give or take 0.2 in one block, and a filtered copy agrees by over 0.8.
ALIKE = 0.5
IN_STEP_TRIALS, FEWEST_IN_STEP, IN_STEP_COHERENCE = 24, 12, 0.65


@dataclass(frozen=True)
class Group:
    """Some rows of signals (trial, channel, sample), such as one session's, and the labels of those rows."""

    signals: np.ndarray
    rows: np.ndarray
    labels: np.ndarray


def _transform(samples: int, sfreq: float) -> np.ndarray:
    """A matrix (sample, 2 × bin) whose product with one block gives complex amplitudes, with the parts interleaved."""
    seconds = samples / sfreq
    top = min(HIGHEST_HZ, 0.4 * sfreq)
    hz = np.linspace(LOWEST_HZ, top, int(np.clip((top - LOWEST_HZ) * seconds + 1, 0, BINS)))
    waves = np.hanning(samples)[:, None] * np.exp(-2j * np.pi * np.outer(np.arange(samples) / sfreq, hz))
    return (waves - waves.mean(0)).astype(np.complex64).view(np.float32)


def _phases(group: Group, transform: np.ndarray) -> np.ndarray:
    """Complex numbers of length 1, shaped (trial, block, channel, bin). What a class evokes in all is taken out."""
    (_, channels, samples), length = group.signals.shape, len(transform)
    picked = np.unique(np.linspace(0, channels - 1, CHANNELS).round().astype(int))
    starts = np.linspace(0, samples - length, BLOCKS).astype(int)
    blocks = np.stack([group.signals[group.rows[:, None], picked, start : start + length] for start in starts], 1)
    blocks = (blocks - blocks[..., :1]).astype(np.float32, copy=False)
    spectra = (blocks.reshape(-1, length) @ transform).view(np.complex64).reshape(*blocks.shape[:3], -1)
    return unit_phases(spectra, group.labels)


def unit_phases(spectra: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Takes the mean of each class out of these complex amplitudes, and gives them a length of 1."""
    for own in (labels == label for label in np.unique(labels)):
        spectra[own] -= spectra[own if own.sum() >= FEWEST_TRIALS else slice(None)].mean(0)
    return spectra / np.maximum(np.abs(spectra), 1e-30)


def _agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A mask (trial, trial). A copy agrees in every block, which a shared artefact or stimulus does not."""
    agree = np.ones((len(first), len(second)), bool)
    for block in range(BLOCKS):
        a, b = (x[:, block].reshape(len(x), -1).view(np.float32) for x in (first, second))
        agree &= a @ b.T > ALIKE * a.shape[1] / 2
    return agree


def _in_step(phases: list[np.ndarray]) -> np.ndarray:
    """A mask (group, group) of those whose first trials differ by the same phase each, as after a causal filter."""
    counts = np.array([min(len(x), IN_STEP_TRIALS) for x in phases])
    first = np.zeros((len(phases), IN_STEP_TRIALS, *phases[0].shape[1:]), np.complex64)
    for own, x in zip(first, phases, strict=True):
        own[: len(x)] = x[:IN_STEP_TRIALS]
    shared, bins = np.minimum.outer(counts, counts), first.shape[4]
    in_step = shared >= FEWEST_IN_STEP
    for block in range(BLOCKS):
        by_bin = (first[:, :, block, :, number].reshape(len(first), -1) for number in range(bins))
        in_step &= sum(np.abs(x @ x.conj().T) for x in by_bin) > IN_STEP_COHERENCE * bins * shared * first.shape[3]
    return in_step


def alike_groups(groups: Sequence[Group], sfreq: float) -> list[tuple[int, int]]:
    """The pairs of groups in which most trials of the smaller are in the other too.

    All must have one shape of trial.
    """
    numbers = [number for number, group in enumerate(groups) if len(group.rows) >= FEWEST_TRIALS]
    if len(numbers) < 2:
        return []
    transform = _transform(min(groups[0].signals.shape[2] // BLOCKS, round(LONGEST_BLOCK_SECONDS * sfreq)), sfreq)
    if transform.shape[1] < BINS:  # Too few phases would agree by chance.
        return []
    phases = [_phases(groups[number], transform) for number in numbers]
    owners, everything = np.repeat(np.arange(len(phases)), list(map(len, phases))), np.concatenate(phases)
    pairs = {(int(a), int(b)) for a, b in np.argwhere(np.triu(_in_step(phases), 1))}
    for own, x in enumerate(phases):
        hit = _agree(x[np.linspace(0, len(x) - 1, PROBES).astype(int)], everything).any(0)
        for other in set(owners[hit].tolist()) - {own}:
            agree = _agree(x, phases[other])
            if min(agree.any(0).sum(), agree.any(1).sum()) >= max(FEWEST_TRIALS, min(agree.shape) / 2):
                pairs.add((min(own, other), max(own, other)))
    return [(numbers[a], numbers[b]) for a, b in sorted(pairs)]
