"""What one lane computes: starting, training steps and evaluation, as pure functions.

A lane's state is a dict of `weights`, `best` (the weights of the best epoch so far), `optimizer` and `scaling`.
`feature_table` holds features (row, *feature) and is shared by all lanes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from mijax.engine.blueprint import Blueprint
from mijax.engine.network import Network, Weights
from mijax.features.scaling import apply_scaling, fit_scaling
from mijax.ops.native import calls
from mijax.ops.noise import derive
from mijax.ops.tuning import Tuning, tuned

State = dict[str, Any]
KERAS_EPSILON = 1e-7
RMSPROP_DECAY = 0.9
WEIGHT_DECAY = 0.05
HEAD = "head/"
SCHEDULE_POINTS = 10**6


def make_optimizer(name: str, rate: Any) -> optax.GradientTransformation:
    """Keras' defaults, except for AdamW. The rate may be traced, so lanes with different rates share a program."""
    return {
        "rmsprop": lambda: optax.rmsprop(rate, decay=RMSPROP_DECAY, eps=KERAS_EPSILON),
        "adam": lambda: optax.adam(rate, eps=KERAS_EPSILON),
        "adamw": lambda: optax.adamw(rate, weight_decay=WEIGHT_DECAY),
        "sgdm": lambda: optax.sgd(rate, momentum=0.9),
    }[name]()


def max_norm(kernel: Array, bound: float) -> Array:
    """Keras' `MaxNorm(bound)`, whose norm spans the first axis only."""
    norm = jnp.sqrt((kernel * kernel).sum(0))
    return kernel * (jnp.minimum(norm, bound) / (KERAS_EPSILON + norm))


class Learner:
    def __init__(self, blueprint: Blueprint, conv: str, scanned: bool = False) -> None:
        self.blueprint, self.scanned = blueprint, scanned
        self.tuning = Tuning(conv, blueprint.precision)
        self.network = Network(blueprint.build, blueprint.rendered_shape or blueprint.shape, blueprint.classes)

    def start(self, feature_table: Array, first_row: Array, training: Array, key: Array) -> State:
        """A fresh state. `training` (trial,) marks the rows from `first_row` on that scaling may see."""
        weights = self.network.init(key)
        features = self._in_feature_order(lax.dynamic_slice_in_dim(feature_table, first_row, len(training)))
        optimizer = make_optimizer(self.blueprint.optimizer, 0.0).init(self._parameters(weights))
        return {
            "weights": weights,
            "best": weights,
            "optimizer": {str(number): leaf for number, leaf in enumerate(jax.tree.leaves(optimizer))},
            "scaling": fit_scaling(features, training, self.blueprint.scaling, self.blueprint.shared_axes),
        }

    def train(self, feature_table: Array, state: State, work: dict[str, Array]) -> tuple[State, Array]:
        """Takes `count` steps over `rows` and `labels` (step, batch). Returns each step's loss and accuracy."""
        optimizer = make_optimizer(self.blueprint.optimizer, work["rate"])
        structure: Any = jax.tree.structure(jax.eval_shape(optimizer.init, self._parameters(state["weights"])))
        moments = structure.unflatten([state["optimizer"][str(number)] for number in range(structure.num_leaves)])

        def step(index: Array, carry: tuple) -> tuple:
            weights, moments, scores = carry
            x = self._inputs(feature_table, work["rows"][index], state["scaling"])
            key = derive(work["key"], work["first_step"] + index)
            parameters = self._parameters(weights)
            gradient = jax.grad(self._loss, has_aux=True)
            labels = work["labels"][index]
            shares = work["class_weights"][labels] if self.blueprint.weighted else 1.0
            gradients, (weights, score) = gradient(parameters, weights, x, labels, shares, key)
            natively, squares = self._native_updates(parameters, moments, gradients, work["rate"])
            updates, moments = optimizer.update(gradients, moments, parameters)
            weights = weights | optax.apply_updates(parameters, self._paced(updates, work, index))
            weights |= {name: max_norm(weights[name], bound) for name, bound in self.network.max_norms.items()}
            if natively:  # XLA drops the updates that these replace
                moments = optax.tree.set(moments, nu=optax.tree.get(moments, "nu") | squares)
            return weights | natively, moments, scores.at[index].set(score)

        def step_if_due(carry: tuple, index: Array) -> tuple[tuple, None]:
            due = index < work["count"]
            return jax.tree.map(lambda new, old: jnp.where(due, new, old), step(index, carry), carry), None

        length = len(work["rows"])
        carry = (state["weights"], moments, jnp.zeros((length, 2)))
        with jax.default_matmul_precision(self.tuning.matmul_precision):
            if length == 1:  # only a lane without a job has a count of 0, and its state is never read
                weights, moments, scores = step(jnp.int32(0), carry)
            elif self.scanned:
                (weights, moments, scores), _ = lax.scan(step_if_due, carry, jnp.arange(length))
            else:
                weights, moments, scores = lax.fori_loop(0, work["count"], step, carry)
        leaves = {str(number): leaf for number, leaf in enumerate(jax.tree.leaves(moments))}
        return state | {"weights": weights, "optimizer": leaves}, scores

    def evaluate(self, feature_table: Array, weights: Weights, scaling: dict[str, Array], rows: Array) -> Array:
        """Class probabilities (row, class). Always in float32, as a loaded checkpoint computes them."""
        with tuned(Tuning(self.tuning.conv)), jax.default_matmul_precision("highest"):
            return jax.nn.softmax(self.network.model(weights)(self._inputs(feature_table, rows, scaling)))

    def _inputs(self, feature_table: Array, rows: Array, scaling: dict[str, Array]) -> Array:
        features = self._in_feature_order(feature_table[rows])
        if self.blueprint.render:
            return self.blueprint.render(features)
        return apply_scaling(features, scaling, self.blueprint.scaling)

    def _in_feature_order(self, rows: Array) -> Array:
        return rows.transpose(np.argsort(self.blueprint.stored_axes))

    def _native_updates(self, old: Weights, moments: Any, gradients: Weights, rate: Array) -> tuple[Weights, Weights]:
        """The kernels whose RMSprop and MaxNorm run in one native sweep, and their mean squared gradients."""
        blueprint, kernels, squares = self.blueprint, {}, {}
        plain_rmsprop = blueprint.optimizer == "rmsprop" and not blueprint.annealed
        if self.tuning.conv == "native" and blueprint.native_ops and plain_rmsprop:
            old, gradients = lax.optimization_barrier((old, gradients))  # or XLA copies what is updated in place
            for name, bound in self.network.max_norms.items():
                if calls.takes_update(old[name]) and not name.startswith(HEAD):
                    arrays = (old[name], optax.tree.get(moments, "nu")[name], gradients[name], rate)
                    kernels[name], squares[name] = calls.rmsprop_max_norm(*arrays, RMSPROP_DECAY, KERAS_EPSILON, bound)
        return kernels, squares

    def _paced(self, updates: Any, work: dict[str, Array], index: Array) -> Weights:
        """Every optimiser's update is proportional to its rate, so schedules and the head's own rate are factors."""
        if self.blueprint.annealed:
            elapsed = (work["first_step"] + index) / jnp.maximum(work["all_steps"], 1)
            factor = optax.cosine_onecycle_schedule(SCHEDULE_POINTS, 1.0)(elapsed * SCHEDULE_POINTS)
            updates = optax.tree.scale(factor, updates)
        return {name: x * work["head_factor"] if name.startswith(HEAD) else x for name, x in updates.items()}

    def _parameters(self, weights: Weights) -> Weights:
        return {name: weights[name] for name in self.network.trainable}

    def _loss(self, parameters: Weights, weights: Weights, x: Array, labels: Array, shares: Any, key: Array) -> tuple:
        model = self.network.model(weights | parameters, key)
        with tuned(self.tuning):
            logits = model(x)
        # An ensemble gives (member, batch, class) in training, and each member learns on its own.
        targets = optax.smooth_labels(jax.nn.one_hot(labels, logits.shape[-1]), self.blueprint.smoothing)
        loss = (shares * optax.softmax_cross_entropy(logits, targets)).mean()
        accuracy = (shares * (logits.argmax(-1) == labels)).mean()
        return loss, (self.network.weights_of(model), jnp.stack([loss, accuracy]))
