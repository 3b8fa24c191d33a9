"""What a worker computes once for all jobs of a cell: its features, and the weights that its jobs start from."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mijax.methods.programs import feature_extractor
from mijax.methods.recipe import Method, Weights
from mijax.planning.jobs import Job
from mijax.planning.plan import Plan
from mijax.storage.backbones import stored_backbone
from mijax.storage.directory import BACKBONES, RunDirectory
from mijax.storage.shared_features import shared_part

PART_TRIALS = 64  # A worker takes so many trials at a time through frozen layers.


def _feature_blocks(plan: Plan, job: Job) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    trials, extract = plan.trials.with_set(job.cell.channel_set), feature_extractor(job.method, job.cell, job.problem)
    return ((rows, extract(segments)) for rows, segments in job.cell.preparation(trials.sfreq).blocks(trials))


def _empty_table(job: Job) -> np.ndarray:
    return np.empty((job.blueprint.table.rows, *job.blueprint.table.shape), np.float32)


def feature_table(plan: Plan, job: Job) -> np.ndarray:
    table = _empty_table(job)
    for rows, features in _feature_blocks(plan, job):
        table[rows] = features
    return table


class CellInputs:
    def __init__(self, plan: Plan, directory: RunDirectory, report: Callable[[str], object]) -> None:
        self.plan, self._directory, self._report = plan, directory, report
        self._latest_weights: dict[Method, Weights] = {}
        self._backbones: dict[Method, Path] = {}

    def features(self, job: Job) -> np.ndarray:
        return self._frozen_outputs(job) if job.has_frozen_layers else feature_table(self.plan, job)

    def given_weights(self, job: Job) -> Weights:
        if job.method not in self._latest_weights:
            self._latest_weights = {job.method: job.method.given_weights(job.cell, job.problem)}
        return self._latest_weights[job.method]

    def backbone(self, job: Job) -> Path:
        """The run's file of the job's frozen weights."""
        if job.method not in self._backbones:
            self._backbones[job.method] = stored_backbone(self._directory.path / BACKBONES, self.given_weights(job))
        return self._backbones[job.method]

    def _frozen_outputs(self, job: Job) -> np.ndarray:
        """They depend on no fold, seed or label. Workers divide the parts by taking whichever is free."""
        cell, trials, table = job.cell, self.plan.trials, _empty_table(job)
        eog = trials.eog_digest() if cell.eog == "regress" else None
        identity = repr((job.method.revision, self.plan.digest, eog, job.features))
        folder = self._directory.path / "features" / hashlib.sha256(identity.encode()).hexdigest()[:20]
        embedder = functools.cache(lambda: job.method.frozen_pass(cell, job.problem, self.given_weights(job)))
        passed, complete = 0, True

        def embedded(features: np.ndarray) -> np.ndarray:
            self._report(f"computing backbone features ({min(passed / len(table), 0.99):.0%})")
            return embedder()(features)

        for wait in (False, True):
            for rows, features in _feature_blocks(self.plan, job):
                for part in (slice(start, start + PART_TRIALS) for start in range(0, len(rows), PART_TRIALS)):
                    compute = functools.partial(embedded, features[part])
                    if (outputs := shared_part(folder / f"{rows[part][0]}.npz", compute, wait)) is None:
                        complete = False
                    else:
                        table[rows[part]] = outputs
                    passed += len(rows[part])
            if complete:
                break
        return table
