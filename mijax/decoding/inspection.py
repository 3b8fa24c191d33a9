"""What is inside a checkpoint, and what its model relies on."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mijax.decoding.patterns import Pattern, patterns_of
from mijax.decoding.stored_model import read_fitted, require_done, segments_for
from mijax.engine.extraction import in_chunks
from mijax.methods.fitted import Fitted
from mijax.methods.recipe import Axes
from mijax.storage.checkpoint import folder_bytes, read_record
from mijax.text import natural_key
from mijax.trials.trials import Trials

MOST_BATCHES = 16


@dataclass(frozen=True)
class Saliency:
    """How much each feature speaks for the true class.

    Attributes:
        values: An array over the `axes`.
        class_means: Each class's mean of the unscaled features.
        held_out: Whether the trials are those of the checkpoint's test subject.
        faithful: Whether the values add up to about the true class's lead. They do not for a model that ignores the
            scale of its input, and then say nothing of what it uses.
    """

    axes: Axes
    values: np.ndarray
    class_means: dict[str, np.ndarray]
    trials: int
    held_out: bool
    faithful: bool

    @property
    def can_be_drawn(self) -> bool:
        """The axes of a user's own features have no known meaning."""
        return self.faithful and "axis 1" not in self.axes

    def peak(self) -> dict[str, Any]:
        where = np.unravel_index(self.values.argmax(), self.values.shape)
        return {name: axis[index].item() for (name, axis), index in zip(self.axes.items(), where, strict=True)}

    def by_channel(self) -> dict[str, float]:
        """The evidence that each channel gives. Empty if the features have no channels."""
        sums = self.values.reshape(len(self.values), -1).sum(1).tolist()
        return dict(zip(self.axes["channel"].tolist(), sums, strict=True)) if "channel" in self.axes else {}

    def facts(self) -> dict[str, Any]:
        return {
            "peak": self.peak(),
            "trials": self.trials,
            "held_out": self.held_out,
            "faithful": self.faithful,
            "axes": {name: axis.tolist() for name, axis in self.axes.items()},
            "by_channel": self.by_channel(),
            "values": self.values.tolist(),
            "class_means": {name: mean.tolist() for name, mean in self.class_means.items()},
        }


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


class Inspection:
    """With trials, it looks at those of the checkpoint's test subject if there are any, else at all."""

    def __init__(self, path: Path, trials: Trials | None = None) -> None:
        self.path, self.record = path, read_record(path)
        self.fitted = fitted = read_fitted(path, self.record)
        self.weights, self.axes, self.batch = fitted.weights, fitted.axes, fitted.batch
        self.trials = self.features = None
        if trials is None:
            shape, rng = (2 * self.batch, *map(len, self.axes.values())), np.random.default_rng(0)
            self.inputs = (rng.random if fitted.reads_images else rng.standard_normal)(shape, np.float32)
            return
        own = np.isin(trials.subjects, list(self.record["split"]["test"]))
        self.held_out = bool(own.any()) and self.record["access"] != "labelled"
        rows = np.flatnonzero(own) if own.any() else np.arange(len(trials))
        chosen = np.random.default_rng(0).permutation(len(rows))[: MOST_BATCHES * self.batch]
        # Prepared before the choice, since alignment reads whole sessions.
        self.segments = segments_for(fitted, trials.take(rows))[chosen]
        self.trials = trials.take(rows[chosen])
        self.features = in_chunks(fitted.compiled(Fitted.features), self.segments, self.batch)
        self.inputs = np.asarray(fitted.scaled(self.features))

    def facts(self) -> dict[str, Any]:
        record, layers = self.record, self._layers()
        stored = ("format", "state", "seed", "fold", "subject", "access", "data", "split", "best_epoch", "scores")
        return {
            "path": str(self.path),
            **{name: record[name] for name in stored},
            "settings": {name: x for name, x in self.fitted.cell.columns().items() if x is not None},
            "features": {name: len(axis) for name, axis in self.axes.items()},
            "layers": layers,
            "parameters": sum(layer["parameters"] for layer in layers),
            "non_finite": sum(layer["non_finite"] for layer in layers),
            "dead_units_probed_with": "noise" if self.trials is None else "data",
            "history": record["history"],
            "bytes": folder_bytes(self.path),
            "versions": record["versions"],
        }

    def _layers(self) -> list[dict[str, Any]]:
        """A layer's norm is the largest of those that MaxNorm would bound, mostly along its kernel's first axis."""
        network, dead, layers = self.fitted.network, self._dead_units(), []
        trainable = set(network.trainable)
        for name in sorted({name.rpartition("/")[0] for name in self.weights}, key=natural_key):
            own = {path: x for path, x in self.weights.items() if path.rpartition("/")[0] == name}
            kernel = np.atleast_1d(own.get(f"{name}/kernel", own.get(f"{name}/scale", next(iter(own.values())))))
            columns = kernel.reshape(-1, network.restraints.norms.get(f"{name}/kernel", kernel[0].size))
            layers.append(
                {
                    "name": name,
                    "shape": list(kernel.shape),
                    "parameters": sum(x.size for path, x in own.items() if path in trainable),
                    "norm": _finite(np.linalg.norm(columns.astype(np.float64), axis=0).max()),
                    "max_norm": network.restraints.max_norms.get(f"{name}/kernel"),
                    "dead_units": dead.get(name),
                    "non_finite": sum(int((~np.isfinite(x)).sum()) for x in own.values()),
                }
            )
        return layers

    def _dead_units(self) -> dict[str, int]:
        """ReLU units that no input makes positive."""

        def peaks_of(fitted: Fitted, x: jax.Array) -> dict[str, jax.Array]:
            return {name: y.reshape(-1, y.shape[-1]).max(0) for name, y in fitted.activations(x).items()}

        peaks = self.fitted.compiled(peaks_of)
        batches = np.resize(self.inputs, (-(-len(self.inputs) // self.batch), self.batch, *self.inputs.shape[1:]))
        found = list(map(peaks, batches))
        return {name: int((np.max([part[name] for part in found], 0) <= 0).sum()) for name in found[0]}

    @functools.cached_property
    def _labels(self) -> np.ndarray:
        """Unlabelled trials count as predicted."""
        assert self.trials is not None
        require_done(self.path, self.record)
        classes, predict = self.fitted.classes, self.fitted.compiled(Fitted.probabilities)
        if (known := np.isin(self.trials.labels, classes)).all():
            return self.trials.labels
        predicted = np.array(classes)[in_chunks(predict, self.segments, self.batch).argmax(1)]
        return np.where(known, self.trials.labels, predicted)

    def patterns(self) -> list[Pattern]:
        assert self.trials is not None
        preparation = self.fitted.preparation
        recorded = preparation.eeg_of(preparation.inputs(self.trials.pick(preparation.channels)))
        return patterns_of(self.fitted, recorded, self.segments, self._labels)

    def saliency(self) -> Saliency:
        """Gradient × input, of the true class's lead in logits, averaged over trials with its sign.

        What the model reacts to but does not tell the classes apart cancels.
        """
        assert self.features is not None
        classes, labels = self.fitted.classes, self._labels
        leads = (labels[:, None] == np.array(classes)) - 1 / len(classes)

        def jacobian(fitted: Fitted, x: jax.Array) -> jax.Array:
            logits, pull_back = jax.vjp(fitted.logits, x)
            return jnp.stack([pull_back(jnp.broadcast_to(row, logits.shape))[0] for row in jnp.eye(len(classes))], 1)

        gradients = np.einsum(
            "tc...,tc->t...", in_chunks(self.fitted.compiled(jacobian), self.inputs, self.batch), leads
        )
        values = (gradients * (self.inputs - self.inputs.mean(0))).mean(0)
        logits = in_chunks(self.fitted.compiled(Fitted.logits), self.inputs, self.batch)
        lead = (leads * (logits - logits.mean(0))).sum(1).mean()
        faithful = bool(0.5 * lead < values.sum() < 2 * lead)
        axes, features = dict(self.axes), self.features
        if axes.pop("part", None) is not None:  # The features are the two parts of complex numbers.
            values, features = values.sum(-1), np.linalg.norm(features, axis=-1)
        elif axes.pop("other channel", None) is not None:  # The features are covariances.
            values, features = values.sum(-1), np.diagonal(features, axis1=-2, axis2=-1)
        elif "frequency" not in axes and not self.fitted.method.model.solve:  # The mean of waveforms cancels out.
            features = np.abs(features)
        means = {name: features[labels == name].mean(0) for name in classes if name in labels}
        return Saliency(axes, values, means, len(labels), self.held_out, faithful)


def comparison(first: Inspection, second: Inspection) -> dict[str, Any]:
    """The settings and scores that differ, and how alike the kernels of equal shape are."""
    sides = []
    for side in (first, second):
        record = side.record
        facts = {name: record[name] for name in ("seed", "subject", "state", "best_epoch")} | record["data"]
        scores = {name: value for name, value in record["scores"].items() if name != "confusion"}
        sides.append(side.fitted.cell.columns() | facts | scores)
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
