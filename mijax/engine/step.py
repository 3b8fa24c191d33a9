"""What one lane computes: starting, training steps and evaluation, as pure functions.

A lane's state is a dict of `weights`, `optimizer` and `scaling`.
`feature_table` holds features (row, *feature) and is shared by all lanes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from mijax.engine import augmenting, optimizers
from mijax.engine.blueprint import Blueprint
from mijax.engine.lane_job import State
from mijax.engine.network import Network, Weights, logits_of
from mijax.features.scaling import apply_scaling, fit_scaling
from mijax.ops.noise import derive
from mijax.ops.tuning import tuned


def _numbered(optimizer_state: Any) -> dict[str, Array]:
    """A snapshot stores plain arrays, and knows nothing of optax's classes."""
    return {str(number): leaf for number, leaf in enumerate(jax.tree.leaves(optimizer_state))}


class Learner:
    def __init__(self, blueprint: Blueprint, conv: str, scanned: bool = False) -> None:
        self.blueprint, self.table, self.learning = blueprint, blueprint.table, blueprint.learning
        kernels, self.scanned = blueprint.architecture.kernels, scanned
        self.tuning, self._in_float32 = kernels.tuning(conv, self.learning.precision), kernels.tuning(conv)
        self.network = Network(blueprint.architecture.build, self.table.input_shape, blueprint.classes)

    def start(self, feature_table: Array, first_row: Array, training: Array, key: Array) -> State:
        """A fresh state. `training` (trial,) marks the rows from `first_row` on that scaling may see."""
        weights = self.network.init(key)
        features = self._in_feature_order(lax.dynamic_slice_in_dim(feature_table, first_row, len(training)))
        return {
            "weights": weights,
            "optimizer": _numbered(self._fresh_moments(weights)),
            "scaling": fit_scaling(features, training, self.table.scaling, self.table.shared_axes),
        }

    def train(self, feature_table: Array, state: State, work: dict[str, Any]) -> tuple[State, Array]:
        """Takes `count` steps over `rows` and `labels` (step, batch). Returns each step's loss and accuracy.

        If the work is marked as `fresh`, it starts anew, with its scaling fitted to the rows that `training` marks.
        """
        if "fresh" in work:
            fresh = self.start(feature_table, jnp.int32(0), work["training"], work["key"])
            state = jax.tree.map(lambda new, old: jnp.where(work["fresh"], new, old), fresh, state)
        structure: Any = jax.tree.structure(jax.eval_shape(self._fresh_moments, state["weights"]))
        moments = structure.unflatten([state["optimizer"][str(number)] for number in range(structure.num_leaves)])

        def step(index: Array, carry: tuple) -> tuple:
            weights, moments, scores = carry
            key = derive(work["key"], work["first_step"] + index)
            x = self._batch(feature_table, work, index, state["scaling"], key)
            parameters = self._parameters(weights)
            gradient = jax.grad(self._loss, has_aux=True)
            labels = work["labels"][index]
            shares = work["class_weights"][labels] if self.learning.weighs_classes else 1.0
            gradients, (weights, score) = gradient(parameters, weights, x, labels, shares, key)
            parameters, moments = self._updated(parameters, moments, gradients, work, work["first_step"] + index)
            return weights | parameters, moments, scores.at[index].set(score)

        def step_if_due(carry: tuple, index: Array) -> tuple[tuple, None]:
            due = index < work["count"]
            return jax.tree.map(lambda new, old: jnp.where(due, new, old), step(index, carry), carry), None

        length = len(work["rows"])
        carry = (state["weights"], moments, jnp.zeros((length, 2)))
        with jax.default_matmul_precision(self.tuning.matmul_precision):
            if length == 1:  # Only a lane without a job has a count of 0, and its state is never read.
                weights, moments, scores = step(jnp.int32(0), carry)
            elif self.scanned:
                (weights, moments, scores), _ = lax.scan(step_if_due, carry, jnp.arange(length))
            else:
                weights, moments, scores = lax.fori_loop(0, work["count"], step, carry)
        return state | {"weights": weights, "optimizer": _numbered(moments)}, scores

    def evaluate(self, feature_table: Array, weights: Weights, scaling: dict[str, Array], rows: Array) -> Array:
        """Class probabilities (row, class). Always in float32, as a loaded checkpoint computes them."""
        with tuned(self._in_float32), jax.default_matmul_precision("highest"):
            return jax.nn.softmax(logits_of(self.network.model(weights), self._inputs(feature_table[rows], scaling)))

    def statistics(self, feature_table: Array, weights: Weights, scaling: dict[str, Array], rows: Array) -> Weights:
        """The mean and the variance that each batch norm finds in this one batch."""
        with tuned(self._in_float32), jax.default_matmul_precision("highest"):
            return self.network.batch_statistics(weights, self._inputs(feature_table[rows], scaling))

    def _batch(self, table: Array, work: dict[str, Any], index: Array, scaling: dict[str, Array], key: Array) -> Array:
        """The inputs of one training step."""
        chosen, rows, time = self.learning.augmentations, work["rows"][index], 1 + (self.table.time_axis or 0)
        if "recombine" in chosen:
            axis = self.table.stored_axes.index(time)
            stored = augmenting.recombined(table, rows, work["labels"][index], work["donors"], key, axis)
        else:
            stored = table[rows]
        x = self._inputs(stored, scaling)
        x = augmenting.shifted(x, key, time) if "shift" in chosen else x
        return augmenting.noisy(x, key) if "noise" in chosen else x

    def _inputs(self, stored: Array, scaling: dict[str, Array]) -> Array:
        features = self._in_feature_order(stored)
        if self.table.render:
            return self.table.render(features)
        return apply_scaling(features, scaling, self.table.scaling)

    def _in_feature_order(self, rows: Array) -> Array:
        return rows.transpose(np.argsort(self.table.stored_axes))

    def _fresh_moments(self, weights: Weights) -> Any:
        return optimizers.make_optimizer(self.learning, self.network.restraints).init(self._parameters(weights))

    def _updated(
        self, parameters: Weights, moments: Any, gradients: Weights, work: dict[str, Array], step: Array
    ) -> tuple[Weights, Any]:
        learning, restraints = self.learning, self.network.restraints
        rate = optimizers.scheduled_rate(learning.schedule, work["rate"], step / jnp.maximum(work["all_steps"], 1))
        optimizer = optimizers.make_optimizer(learning, restraints, rate, work["weight_decay"], work["head_factor"])
        native = self.blueprint.architecture.is_native_under(self.tuning.conv)
        if native and optimizers.is_plain_rmsprop(learning, restraints):
            return optimizers.updated_natively(optimizer, parameters, moments, gradients, restraints.max_norms, rate)
        return optimizers.updated(optimizer, parameters, moments, gradients)

    def _parameters(self, weights: Weights) -> Weights:
        return {name: weights[name] for name in self.network.trainable}

    def _loss(self, parameters: Weights, weights: Weights, x: Array, labels: Array, shares: Any, key: Array) -> tuple:
        model = self.network.model(weights | parameters, key)
        with tuned(self.tuning):
            logits = logits_of(model, x, training=True)
        # An ensemble gives (member, batch, class) in training, and each member learns on its own.
        loss = (shares * self._trial_losses(logits, labels)).mean()
        accuracy = (shares * (logits.argmax(-1) == labels)).mean()
        return loss, (self.network.weights_of(model), jnp.stack([loss, accuracy]))

    def _trial_losses(self, logits: Array, labels: Array) -> Array:
        own, smoothing, classes = self.blueprint.architecture.loss, self.learning.label_smoothing, logits.shape[-1]
        if own is None:
            return optax.softmax_cross_entropy(logits, optax.smooth_labels(jax.nn.one_hot(labels, classes), smoothing))

        def against(labels: Array) -> Array:
            if not self.learning.weighs_classes:
                return own(logits, labels)
            # Each trial has a weight of its own, so a loss that gives only the mean is asked for one at a time.
            return jax.vmap(lambda x, label: own(x[None], label[None]).reshape(()))(logits, labels)

        if not smoothing:
            return against(labels)
        everyone = sum(against(jnp.full_like(labels, label)) for label in range(classes))
        return (1 - smoothing) * against(labels) + smoothing / classes * everyone
