"""What a worker computes once for all jobs of a cell: its features, and its backbone's weights."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mijax.engine.compiling import compiled
from mijax.engine.extraction import extractor, trunk_outputs
from mijax.methods.recipe import Method
from mijax.models.backbones.tensor_files import read_tensors
from mijax.planning.plan import Job, Plan
from mijax.settings.cell import Cell


def feature_extractor(method: Method, cell: Cell, sfreq: float, channels: int) -> Callable[[np.ndarray], np.ndarray]:
    function = functools.partial(method.features, cell=cell, sfreq=sfreq)
    # A user's model may come back under its name with other features, which its description names.
    described = method.describe(cell, sfreq) if method.fingerprint else ""
    return extractor(f"{cell.feature_function()} {described} {sfreq}", function, (channels, cell.samples(sfreq)))


class CellInputs:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._frozen: dict[str, np.ndarray] = {}  # small, and dear to compute again

    def features(self, job: Job) -> np.ndarray:
        if job.features in self._frozen:
            return self._frozen[job.features]
        trials, cell = self.plan.trials, job.cell
        extract = feature_extractor(self.plan.methods[cell.method], cell, trials.sfreq, len(trials.channels))
        embed = self._embedder(cell) if cell.freeze else lambda features: features
        table = np.empty((job.blueprint.trials, *job.blueprint.shape), np.float32)
        for rows, segments in cell.preparation(trials.sfreq).blocks(trials):
            table[rows] = embed(extract(segments))
        if cell.freeze:
            self._frozen = {job.features: table}
        return table

    def trunk_weights(self, cell: Cell) -> dict[str, np.ndarray]:
        """Those that jobs share. Random ones are each job's own, unless they are frozen."""
        backbone, path = (
            self.plan.methods[cell.method].backbone,
            self.plan.weight_files.get((cell.method, cell.weights or "")),
        )
        if backbone and path:
            from mijax.models.backbones.classifier import from_torch

            return from_torch(backbone, read_tensors(path), str(path))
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
