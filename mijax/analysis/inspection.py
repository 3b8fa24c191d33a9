"""What is inside a checkpoint, and what its model relies on."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mijax.analysis.listing import folder_bytes
from mijax.data.trials import Trials
from mijax.engine.extraction import in_chunks
from mijax.features.scaling import apply_scaling
from mijax.methods.recipe import Axes
from mijax.study.decoder import BATCH, Checkpoint
from mijax.text import natural_key

MOST_TRIALS = 512
NOISE_TRIALS = 64


@dataclass(frozen=True)
class Saliency:
    axes: Axes
    values: np.ndarray  # over the axes
    class_means: dict[str, np.ndarray]  # of the unscaled features
    trials: int
    held_out: bool  # whether the trials are those of the checkpoint's test subject

    def peak(self) -> dict[str, Any]:
        where = np.unravel_index(self.values.argmax(), self.values.shape)
        return {name: axis[index].item() for (name, axis), index in zip(self.axes.items(), where, strict=True)}

    def facts(self) -> dict[str, Any]:
        return {
            "peak": self.peak(),
            "trials": self.trials,
            "held_out": self.held_out,
            "axes": {name: axis.tolist() for name, axis in self.axes.items()},
            "values": self.values.tolist(),
            "class_means": {name: mean.tolist() for name, mean in self.class_means.items()},
        }


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


class Inspection:
    """With trials, it looks at those of the checkpoint's test subject if there are any, else at all."""

    def __init__(self, checkpoint: Checkpoint, trials: Trials | None = None) -> None:
        self.checkpoint, self.record, self.weights = checkpoint, checkpoint._record, checkpoint._arrays["weights"]
        self.axes = checkpoint._method.axes(checkpoint._cell, checkpoint.sfreq, checkpoint.channels)
        self.trials = self.features = None
        if trials is None:
            shape = (NOISE_TRIALS, *map(len, self.axes.values()))
            self.inputs = np.random.default_rng(0).standard_normal(shape, np.float32)
            return
        own = trials.subjects == self.record["subject"]
        rows = np.flatnonzero(own) if own.any() else np.arange(len(trials))
        self.trials = trials.take(np.random.default_rng(0).permutation(rows)[:MOST_TRIALS]).pick(checkpoint.channels)
        segments = checkpoint._segments(self.trials.signals, trials.sfreq, trials.tmin)
        self.features = in_chunks(jax.jit(checkpoint._features), segments, BATCH)
        kind = checkpoint._cell.scaling or "none"
        self.inputs = np.asarray(apply_scaling(self.features, checkpoint._arrays["scaling"], kind))

    def facts(self) -> dict[str, Any]:
        record, layers = self.record, self._layers()
        stored = ("format", "state", "seed", "fold", "subject", "access", "data", "split", "best_epoch", "scores")
        return {
            "path": str(self.checkpoint.path),
            **{name: record[name] for name in stored},
            "settings": {name: x for name, x in self.checkpoint._cell.columns().items() if x is not None},
            "features": {name: len(axis) for name, axis in self.axes.items()},
            "layers": layers,
            "parameters": sum(layer["parameters"] for layer in layers),
            "non_finite": sum(layer["non_finite"] for layer in layers),
            "dead_units_probed_with": "noise" if self.trials is None else "data",
            "history": record["history"],
            "bytes": folder_bytes(self.checkpoint.path),
            "versions": record["versions"],
        }

    def _layers(self) -> list[dict[str, Any]]:
        """A layer's norm is the largest along its kernel's first axis, which is what MaxNorm bounds."""
        network, dead, layers = self.checkpoint._network, self._dead_units(), []
        for name in sorted({name.rpartition("/")[0] for name in self.weights}, key=natural_key):
            arrays = [x for path, x in self.weights.items() if path.rpartition("/")[0] == name]
            kernel = self.weights.get(f"{name}/kernel", arrays[0])
            layers.append(
                {
                    "name": name,
                    "shape": list(kernel.shape),
                    "parameters": sum(x.size for x in arrays),
                    "norm": _finite(np.linalg.norm(kernel.astype(np.float64), axis=0).max()),
                    "max_norm": network.max_norms.get(f"{name}/kernel"),
                    "dead_units": dead.get(name),
                    "non_finite": sum(int((~np.isfinite(x)).sum()) for x in arrays),
                }
            )
        return layers

    def _dead_units(self) -> dict[str, int]:
        """ReLU units that no input makes positive."""

        @jax.jit
        def peaks(weights: Any, x: jax.Array) -> dict[str, jax.Array]:
            model = self.checkpoint._network.model(weights)
            model.peaks = {}
            model(x)
            return model.peaks

        batches = np.resize(self.inputs, (-(-len(self.inputs) // BATCH), BATCH, *self.inputs.shape[1:]))
        found = [peaks(self.weights, batch) for batch in batches]
        return {name: int((np.max([part[name] for part in found], 0) <= 0).sum()) for name in found[0]}

    def saliency(self) -> Saliency:
        """Gradient × input, of the true class's lead in logits, averaged over trials with its sign.

        What the model reacts to but does not tell the classes apart cancels. Unlabelled trials count as predicted.
        """
        assert self.trials is not None and self.features is not None
        classes, network = self.checkpoint.classes, self.checkpoint._network
        predicted = np.array(classes)[self.checkpoint.predict(self.trials).argmax(1)]
        labels = np.where(np.isin(self.trials.labels, classes), self.trials.labels, predicted)
        leads = (labels[:, None] == np.array(classes)) - 1 / len(classes)

        @jax.jit
        def jacobian(weights: Any, x: jax.Array) -> jax.Array:
            logits, pull_back = jax.vjp(network.model(weights), x)
            return jnp.stack([pull_back(jnp.broadcast_to(row, logits.shape))[0] for row in jnp.eye(len(classes))], 1)

        gradients = np.einsum(
            "tc...,tc->t...", in_chunks(lambda x: jacobian(self.weights, x), self.inputs, BATCH), leads
        )
        values = (gradients * (self.inputs - self.inputs.mean(0))).mean(0)
        means = {name: self.features[labels == name].mean(0) for name in classes if name in labels}
        return Saliency(self.axes, values, means, len(labels), bool(self.trials.subjects[0] == self.record["subject"]))


def comparison(first: Inspection, second: Inspection) -> dict[str, Any]:
    """The settings and scores that differ, and how alike the kernels of equal shape are."""
    sides = []
    for side in (first, second):
        record = side.record
        facts = {name: record[name] for name in ("seed", "subject", "state", "best_epoch")} | record["data"]
        scores = {name: value for name, value in record["scores"].items() if name != "confusion"}
        sides.append(side.checkpoint._cell.columns() | facts | scores)
    names = sides[0] | sides[1]
    layers = []
    for name in sorted(first.weights.keys() & second.weights.keys(), key=natural_key):
        a, b = (side.weights[name].astype(np.float64) for side in (first, second))
        if name.endswith("/kernel") and a.shape == b.shape:
            with np.errstate(all="ignore"):
                cosine = (a * b).sum() / (np.linalg.norm(a) * np.linalg.norm(b))
                distance = np.linalg.norm(a - b) / np.linalg.norm(a)
            layers.append(
                {"name": name.removesuffix("/kernel"), "cosine": _finite(cosine), "distance": _finite(distance)}
            )
    differing = {name: [side.get(name) for side in sides] for name in names if sides[0].get(name) != sides[1].get(name)}
    return {"differences": differing, "layers": layers}
