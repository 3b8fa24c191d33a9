"""From gradients to new weights, as a chain of optax transformations.

Only the link that gives the direction has a state. The others are made anew in every step, from the lane's traced
settings, so lanes with different rates share a program.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from mijax.engine.blueprint import Learning
from mijax.engine.network import Restraints, Weights
from mijax.ops.native import calls

KERAS_EPSILON = 1e-7
RMSPROP_DECAY = 0.9
HEAD = "head/"
SCHEDULE_POINTS = 10**6  # optax counts whole steps, and a lane's length is not known when its program is compiled.
WARM_UP_SHARE = 3 / 125  # TCFormer's authors warm up for 3 of 125 epochs when they leave a subject out.

# Each takes the momentum. They have Keras' defaults, except for AdamW, which has PyTorch's.
DIRECTIONS: dict[str, Callable[[float], optax.GradientTransformation]] = {
    "rmsprop": lambda _: optax.scale_by_rms(decay=RMSPROP_DECAY, eps=KERAS_EPSILON),
    "adam": lambda momentum: optax.scale_by_adam(momentum, eps=KERAS_EPSILON),
    "adamw": optax.scale_by_adam,
    "sgdm": optax.trace,
}
SCHEDULES: dict[str, Callable[[Any], Any]] = {
    "constant": optax.constant_schedule(1.0),
    "cosine": optax.cosine_decay_schedule(1.0, SCHEDULE_POINTS),
    "warm-cosine": optax.warmup_cosine_decay_schedule(0, 1.0, round(WARM_UP_SHARE * SCHEDULE_POINTS), SCHEDULE_POINTS),
    "one-cycle": optax.cosine_onecycle_schedule(SCHEDULE_POINTS, 1.0),
    "plateau": optax.constant_schedule(1.0),  # The host lowers the lane's rate, since it sees the validation.
}


def scheduled_rate(schedule: str, rate: Any, elapsed: Any) -> Any:
    """The learning rate once the share `elapsed` of all steps has been taken. `rate` is its peak."""
    return rate * SCHEDULES[schedule](elapsed * SCHEDULE_POINTS)


def max_norm(kernel: Array, bound: float, columns: int | None = None) -> Array:
    """Keras' `MaxNorm(bound)`, whose norm spans the first axis only, of the kernel or of a matrix of its values."""
    if columns:
        return max_norm(kernel.reshape(-1, columns), bound).reshape(kernel.shape)
    norm = jnp.sqrt((kernel * kernel).sum(0))
    return kernel * (jnp.minimum(norm, bound) / (KERAS_EPSILON + norm))


def scale_head(factor: Any) -> optax.GradientTransformation:
    return optax.masked(optax.scale(factor), lambda updates: {name: name.startswith(HEAD) for name in updates})


def add_penalties(common: float, own: Mapping[str, float]) -> optax.GradientTransformation:
    """The `common` factor is that of the gradient, as in PyTorch. A weight's `own` is that of the loss, as in Keras."""

    def penalised(gradients: Any, weights: Any) -> Any:
        factors = {name: common + 2 * own.get(name, 0) for name in gradients}
        return gradients | {name: gradients[name] + x * weights[name] for name, x in factors.items() if x}

    return optax.stateless(penalised)


def bound_norms(restraints: Restraints) -> optax.GradientTransformation:
    """Shortens the updates that would take a kernel beyond its bound."""

    def bounded(updates: Any, weights: Any) -> Any:
        return updates | {
            name: max_norm(weights[name] + updates[name], bound, restraints.norms.get(name)) - weights[name]
            for name, bound in restraints.max_norms.items()
        }

    return optax.stateless(bounded)


def make_optimizer(
    learning: Learning, restraints: Restraints, rate: Any = 0.0, weight_decay: Any = 0.0, head_factor: Any = 1.0
) -> optax.GradientTransformation:
    """Weight decay is decoupled from the gradient under every optimiser, as it is in AdamW."""
    return optax.chain(
        add_penalties(learning.l2_penalty, restraints.penalties),
        DIRECTIONS[learning.optimizer](learning.momentum),
        optax.add_decayed_weights(weight_decay) if learning.decays_weights else optax.identity(),
        optax.scale(-rate),
        scale_head(head_factor),
        bound_norms(restraints),
    )


def updated(
    optimizer: optax.GradientTransformation, parameters: Weights, state: Any, gradients: Weights
) -> tuple[Any, Any]:
    updates, state = optimizer.update(gradients, state, parameters)
    return optax.apply_updates(parameters, updates), state


def is_plain_rmsprop(learning: Learning, restraints: Restraints) -> bool:
    extras = learning.decays_weights, learning.l2_penalty, restraints.norms, restraints.penalties
    return learning.optimizer == "rmsprop" and not any(extras)


def updated_natively(
    optimizer: optax.GradientTransformation,
    parameters: Weights,
    state: Any,
    gradients: Weights,
    bounds: Mapping[str, float],
    rate: Array,
) -> tuple[Any, Any]:
    """`updated` for plain RMSprop. C++ takes each bounded kernel through the whole chain in one sweep."""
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
