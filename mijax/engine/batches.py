"""Which trials a job validates on and trains on, as int32 index arrays.

Everything derives from the seed, the fold's name and the epoch, so a job trains alike wherever it runs.
"""

import hashlib
from dataclasses import dataclass

import numpy as np


def job_entropy(seed: int, fold: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}/{fold}".encode()).digest()[:8])


def split_validation(
    groups: list[np.ndarray], labels: np.ndarray, share: float, entropy: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Holds out `share` of each group's trials, stratified by class. Returns each group's rest, and the held-out."""
    training, held_out = [], []
    for number, rows in enumerate(groups):
        rng = np.random.default_rng([entropy, 0, number])
        chosen = []
        for label in np.unique(labels[rows]):
            members = rows[labels[rows] == label]
            chosen.append(rng.permutation(members)[: validation_count(len(members), share)])
        held_out.append(np.sort(np.concatenate(chosen)))
        training.append(np.setdiff1d(rows, held_out[-1]).astype(np.int32))
    return training, np.concatenate(held_out).astype(np.int32)


def validation_count(trials: int, share: float) -> int:
    """At least one trial is held out, unless that leaves none to train on."""
    return min(max(round(trials * share), 1), trials - 1)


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

    @property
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
