"""Compiled functions of a fitted model, which serve every model of its cell."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mijax.engine.backend import start_backend
from mijax.engine.compiling import compiled
from mijax.engine.extraction import extractor, in_chunks
from mijax.engine.lane_job import mean_of_views
from mijax.methods.fitted import Fitted
from mijax.methods.recipe import Method, Problem, Weights
from mijax.ops.native import calls
from mijax.ops.native.build import BuildError
from mijax.settings.cell import Cell
from mijax.trials.mirroring import mirror_images, mirrored_classes


def feature_extractor(method: Method, cell: Cell, problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    function = functools.partial(method.features.compute, cell=cell, sfreq=problem.sfreq)
    return extractor(method.feature_key(cell, problem), function, (len(problem.channels), cell.samples(problem.sfreq)))


class Programs:
    """Takes any number of trials through programs of one size.

    They use the `native` code if the model has any and this machine can build it.
    `identity` must tell the model from any other. With it, the programs are kept in the machine's cache.
    """

    def __init__(self, example: Fitted, native: bool = True, identity: str | None = None) -> None:
        start_backend()
        self._example, self._conv, self._identity = example, "lax", identity
        self._render = example.method.features.table(example.cell, example.problem, 1).render
        self._extract = feature_extractor(example.method, example.cell, example.problem)
        self.chunk = example.batch
        self._both_views = example.cell.mirror == "both"
        self._compiled: dict[str, Any] = {}
        if native and (part := example.method.model.kernels.native_part) and jax.default_backend() == "cpu":
            with contextlib.suppress(BuildError):
                calls.registered(part)
                self._conv = "native"

    def views(self, segments: np.ndarray) -> np.ndarray:
        """The features of the segments, followed by those of their mirror images if the model averages the two."""
        if self._both_views:
            segments = np.concatenate([segments, mirror_images(segments, self._example.channels)])
        return self._extract(segments)

    def view_labels(self, labels: np.ndarray) -> np.ndarray:
        return np.append(labels, mirrored_classes(self._example.classes)[labels]) if self._both_views else labels

    def probabilities(self, fitted: Fitted, views: np.ndarray) -> np.ndarray:
        def function(weights: Weights, scaling: Weights, x: jax.Array) -> jax.Array:
            return jax.nn.softmax(self._logits(weights, scaling, x))

        fixed = jax.device_put((fitted.weights, fitted.scaling))
        found = in_chunks(lambda x: self._call("probabilities", function, *fixed, x), views, self.chunk)
        return mean_of_views(found, mirrored_classes(fitted.classes)) if self._both_views else found

    def gradient(
        self, fitted: Fitted, names: Sequence[str], views: np.ndarray, targets: np.ndarray, shares: np.ndarray
    ) -> Weights:
        """Of the sum over the views of `shares × logsumexp(logits) − targets · logits`, for the named weights.

        That is the cross-entropy if each row of `targets` sums to its share. With no shares it is a sum of logits.
        """

        def loss(free: Weights, weights: Weights, scaling: Weights, x: Any, targets: Any, shares: Any) -> jax.Array:
            logits = self._logits(weights | free, scaling, x)
            return shares @ jax.nn.logsumexp(logits, 1) - (targets * logits).sum()

        weights, scaling = jax.device_put((fitted.weights, fitted.scaling))
        free, total = {name: weights[name] for name in names}, dict.fromkeys(names, np.zeros((), np.float32))
        for start in range(0, len(views), self.chunk):
            rows = np.arange(start, start + self.chunk)
            # The last chunk is filled with copies that count for nothing, since zeros may have no gradient.
            counts, rows = (rows < len(views)).astype(np.float32), rows % len(views)
            chunk = views[rows], np.float32(targets[rows] * counts[:, None]), np.float32(shares[rows] * counts)
            found = self._call(f"gradient {names}", jax.grad(loss), free, weights, scaling, *chunk)
            total = {name: total[name] + np.asarray(found[name]) for name in names}
        return total

    def _logits(self, weights: Weights, scaling: Weights, x: Any) -> jax.Array:
        fitted = dataclasses.replace(self._example, weights=weights, scaling=scaling)
        return fitted.logits(fitted.scaled(self._render(x) if self._render else x), self._conv)

    def _call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if name not in self._compiled:
            description, cached = [name, self._conv, self._identity], self._identity is not None
            self._compiled[name] = compiled(
                description, lambda: jax.jit(function).lower(*arguments), jax.local_devices()[:1], cached
            )
        return self._compiled[name](*arguments)
