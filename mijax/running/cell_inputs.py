"""What a worker computes once for all jobs of a cell: its features, and its backbone's weights."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mijax.engine.compiling import compiled
from mijax.engine.extraction import extractor, trunk_outputs
from mijax.methods.recipe import Method
from mijax.models.backbones.tensor_files import read_tensors
from mijax.models.backbones.weights import fetched_file
from mijax.planning.plan import TRAINING_REVISION, Job, Plan
from mijax.settings.cell import Cell
from mijax.storage.directory import RunDirectory
from mijax.storage.shared_features import shared_part

PART_TRIALS = 64  # of frozen features, that one worker computes at a time


def feature_extractor(method: Method, cell: Cell, sfreq: float, channels: int) -> Callable[[np.ndarray], np.ndarray]:
    function = functools.partial(method.features, cell=cell, sfreq=sfreq)
    # A user's model may come back under its name with other features, which its description names.
    described = method.describe(cell, sfreq) if method.fingerprint else ""
    return extractor(f"{cell.feature_function()} {described} {sfreq}", function, (channels, cell.samples(sfreq)))


def _feature_blocks(plan: Plan, cell: Cell) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    trials = plan.trials
    extract = feature_extractor(plan.methods[cell.method], cell, trials.sfreq, len(trials.channels))
    return ((rows, extract(segments)) for rows, segments in cell.preparation(trials.sfreq).blocks(trials))


def _empty_table(job: Job) -> np.ndarray:
    return np.empty((job.blueprint.trials, *job.blueprint.shape), np.float32)


def feature_table(plan: Plan, job: Job) -> np.ndarray:
    table = _empty_table(job)
    for rows, features in _feature_blocks(plan, job.cell):
        table[rows] = features
    return table


class CellInputs:
    def __init__(self, plan: Plan, directory: RunDirectory, report: Callable[[str], object]) -> None:
        self.plan, self._directory, self._report = plan, directory, report
        self._latest_trunk: dict[tuple, dict[str, np.ndarray]] = {}

    def features(self, job: Job) -> np.ndarray:
        return self._trunk_outputs(job) if job.cell.freeze else feature_table(self.plan, job)

    def _trunk_outputs(self, job: Job) -> np.ndarray:
        """They depend on no fold, seed or label. Workers divide the parts by taking whichever is free."""
        cell, trials, table = job.cell, self.plan.trials, _empty_table(job)
        eog = trials.eog_digest() if cell.eog == "regress" else None
        identity = repr((TRAINING_REVISION, self.plan.digest, eog, job.features))
        folder = self._directory.path / "features" / hashlib.sha256(identity.encode()).hexdigest()[:20]
        embedder, passed, complete = functools.cache(lambda: self._embedder(cell)), 0, True

        def embedded(features: np.ndarray) -> np.ndarray:
            self._report(f"computing backbone features ({min(passed / len(table), 0.99):.0%})")
            return embedder()(features)

        for wait in (False, True):
            for rows, features in _feature_blocks(self.plan, cell):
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

    def trunk_weights(self, cell: Cell) -> dict[str, np.ndarray]:
        """Those that jobs share. Random ones are each job's own, unless they are frozen."""
        if (key := (cell.method, cell.weights, cell.freeze)) not in self._latest_trunk:
            self._latest_trunk = {key: self._read_trunk(cell)}
        return self._latest_trunk[key]

    def _read_trunk(self, cell: Cell) -> dict[str, np.ndarray]:
        backbone, path = (
            self.plan.methods[cell.method].backbone,
            self.plan.weight_files.get((cell.method, cell.weights or "")),
        )
        if backbone and path:
            from mijax.models.backbones.classifier import from_torch

            return from_torch(backbone, read_tensors(fetched_file(backbone, path)), str(path))
        if not cell.freeze:
            return {}
        key = np.zeros(2, np.uint32)
        draw = compiled(
            f"random {cell.method}", lambda: jax.jit(self._network(cell).init).lower(key), jax.local_devices()[:1]
        )
        return {name: np.asarray(x) for name, x in draw(key).items() if name.startswith("trunk/")}

    def _network(self, cell: Cell) -> Any:
        from mijax.engine.network import Network

        method, trials = self.plan.methods[cell.method], self.plan.trials
        return Network(method.builder(cell), method.shape(cell, trials.sfreq, trials.channels), 2)

    def _embedder(self, cell: Cell) -> Callable[[np.ndarray], np.ndarray]:
        method, sfreq = self.plan.methods[cell.method], self.plan.trials.sfreq
        assert method.backbone
        unused_head = {"head/kernel": np.zeros((method.backbone.width, 2), "f4"), "head/bias": np.zeros(2, "f4")}

        def embed(weights: Any, features: jax.Array) -> jax.Array:
            assert method.render
            return self._network(cell).model(weights).embed(method.render(features, cell, sfreq))

        return functools.partial(
            trunk_outputs, f"{cell.feature_function()} {sfreq}", embed, self.trunk_weights(cell) | unused_head
        )
