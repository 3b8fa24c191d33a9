"""Batch statistics that are taken anew from training trials, because moving averages lag behind the weights."""

from collections.abc import Mapping

import numpy as np

TRIALS = 256  # Each trial gives a map many values, so more trials would cost time and change little.
MEAN, VARIANCE = "/mean", "/var"


def first_batches(batches: np.ndarray) -> np.ndarray:
    """Those of an epoch's batches (step, batch) from which the statistics are taken."""
    return batches[: -(-TRIALS // batches.shape[1])]


def pooled(by_batch: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each layer's mean and variance over all trials, from those of equally large batches, shaped (batch, map)."""
    found = {}
    for layer in (name.removesuffix(MEAN) for name in by_batch if name.endswith(MEAN)):
        means, variances = (by_batch[layer + kind].astype(np.float64) for kind in (MEAN, VARIANCE))
        found[layer + MEAN], found[layer + VARIANCE] = means.mean(0), variances.mean(0) + means.var(0)
    return {name: x.astype(np.float32) for name, x in found.items()}
