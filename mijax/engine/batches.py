"""The batches that a job trains on, as int32 index arrays.

Everything derives from the seed, the fold's name and the epoch, so a job trains alike wherever it runs.
"""

import functools
import hashlib
from dataclasses import dataclass

import numpy as np


def job_entropy(seed: int, fold: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}/{fold}".encode()).digest()[:8])


def steps_per_epoch(sizes: list[int], per_group: int) -> int:
    """An epoch shows every trial of the largest group."""
    return -(-max(sizes) // per_group)


@dataclass(frozen=True)
class Batches:
    """Batches with `per_group` trials of every group. One group per subject balances; a single one just shuffles."""

    groups: list[np.ndarray]
    per_group: int
    entropy: int

    @property
    def size(self) -> int:
        return self.per_group * len(self.groups)

    @functools.cached_property
    def steps(self) -> int:
        return steps_per_epoch([len(rows) for rows in self.groups], self.per_group)

    def epoch(self, number: int) -> np.ndarray:
        """(step, batch) trial indices. Smaller groups are reshuffled and cycled."""
        rng = np.random.default_rng([self.entropy, 1, number])
        steps = self.steps
        needed = steps * self.per_group
        columns = [
            np.concatenate([rng.permutation(rows) for _ in range(-(-needed // len(rows)))])[:needed].reshape(steps, -1)
            for rows in self.groups
        ]
        return np.concatenate(columns, 1).astype(np.int32)
