"""From gradients to new weights, as a chain of optax transformations.

Only the first link has a state. The others are made anew in every step, from the lane's traced settings, so lanes with
different rates share a program.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from mijax.engine.blueprint import Learning
from mijax.engine.network import Weights
from mijax.ops.native import calls

KERAS_EPSILON = 1e-7
RMSPROP_DECAY = 0.9
HEAD = "head/"
SCHEDULE_POINTS = 10**6  # optax counts whole steps, and a lane's length is not known when its program is compiled.

# These have Keras' defaults, except for AdamW, which has PyTorch's.
DIRECTIONS: dict[str, optax.GradientTransformation] = {
    "rmsprop": optax.scale_by_rms(decay=RMSPROP_DECAY, eps=KERAS_EPSILON),
    "adam": optax.scale_by_adam(eps=KERAS_EPSILON),
    "adamw": optax.scale_by_adam(),
    "sgdm": optax.trace(decay=0.9),
}
SCHEDULES: dict[str, Callable[[Any], Any]] = {
    "constant": optax.constant_schedule(1.0),
    "cosine": optax.cosine_decay_schedule(1.0, SCHEDULE_POINTS),
    "one-cycle": optax.cosine_onecycle_schedule(SCHEDULE_POINTS, 1.0),
}


def scheduled_rate(schedule: str, rate: Any, elapsed: Any) -> Any:
    """The learning rate once the share `elapsed` of all steps has been taken. `rate` is its peak."""
    return rate * SCHEDULES[schedule](elapsed * SCHEDULE_POINTS)


def max_norm(kernel: Array, bound: float) -> Array:
    """Keras' `MaxNorm(bound)`, whose norm spans the first axis only."""
    norm = jnp.sqrt((kernel * kernel).sum(0))
    return kernel * (jnp.minimum(norm, bound) / (KERAS_EPSILON + norm))


def scale_head(factor: Any) -> optax.GradientTransformation:
    return optax.masked(optax.scale(factor), lambda updates: {name: name.startswith(HEAD) for name in updates})


def bound_norms(bounds: Mapping[str, float]) -> optax.GradientTransformation:
    """Shortens the updates that would take a kernel beyond its bound."""

    def bounded(updates: Any, weights: Any) -> Any:
        return updates | {
            name: max_norm(weights[name] + updates[name], x) - weights[name] for name, x in bounds.items()
        }

    return optax.stateless(bounded)


def make_optimizer(
    learning: Learning, bounds: Mapping[str, float], rate: Any = 0.0, weight_decay: Any = 0.0, head_factor: Any = 1.0
) -> optax.GradientTransformation:
    """Weight decay is decoupled from the gradient under every optimiser, as it is in AdamW."""
    return optax.chain(
        DIRECTIONS[learning.optimizer],
        optax.add_decayed_weights(weight_decay) if learning.decays_weights else optax.identity(),
        optax.scale(-rate),
        scale_head(head_factor),
        bound_norms(bounds),
    )


def updated(
    optimizer: optax.GradientTransformation, parameters: Weights, state: Any, gradients: Weights
) -> tuple[Any, Any]:
    updates, state = optimizer.update(gradients, state, parameters)
    return optax.apply_updates(parameters, updates), state


def updated_natively(
    optimizer: optax.GradientTransformation,
    parameters: Weights,
    state: Any,
    gradients: Weights,
    bounds: Mapping[str, float],
    rate: Array,
) -> tuple[Any, Any]:
    """`updated` for RMSprop without decay. C++ takes each bounded kernel through the whole chain in one sweep."""
    # Without the barrier, XLA copies the arrays that are updated in place.
    old, old_gradients = lax.optimization_barrier((parameters, gradients))
    kernels, squares = {}, {}
    for name, bound in bounds.items():
        if calls.takes_update(old[name]) and not name.startswith(HEAD):
            arrays = (old[name], optax.tree.get(state, "nu")[name], old_gradients[name], rate)
            kernels[name], squares[name] = calls.rmsprop_max_norm(*arrays, RMSPROP_DECAY, KERAS_EPSILON, bound)
    # XLA drops those of the chain's results that are replaced here.
    parameters, state = updated(optimizer, parameters, state, gradients)
    return parameters | kernels, optax.tree.set(state, nu=optax.tree.get(state, "nu") | squares)
