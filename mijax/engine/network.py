"""An NNX model as pure functions of a flat dict of arrays, named like `conv/0/kernel`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.ops.noise import derive
from mijax.ops.stock.rewriting import Rewriter
from mijax.ops.tuning import current_tuning

Weights = dict[str, Any]
# A model may be told its mode through one of these arguments, which then has this value in training.
MODE_ARGUMENTS = {
    "train": True,
    "training": True,
    "is_training": True,
    "deterministic": False,
    "use_running_average": False,
}


class Restraints(NamedTuple):
    """What a model asks of the optimiser through the metadata of its parameters, by their names.

    Attributes:
        max_norms: From `max_norm`, the bound on each norm along the parameter's first axis.
        norms: From `norms`. The parameter is then read as a matrix with so many columns, and each of those is bounded.
        penalties: From `penalty`. This times the sum of the parameter's squares counts as a part of the loss.
    """

    max_norms: dict[str, float]
    norms: dict[str, int]
    penalties: dict[str, float]


def _name(path: tuple) -> str:
    return "/".join(map(str, path))


def logits_of(model: Any, x: Array, training: bool = False, rewriter: Rewriter | None = None) -> Array:
    """Calls the model, and tells it the mode if it has an argument for that."""
    arguments = list(inspect.signature(model.__call__).parameters)[1:]
    mode = {name: training == MODE_ARGUMENTS[name] for name in arguments if name in MODE_ARGUMENTS}
    if current_tuning().rewrites:
        return (rewriter or Rewriter()).call(lambda copy: copy(x, **mode), model)
    return model(x, **mode)


def _rngs(key: Array) -> nnx.Rngs:
    if isinstance(key, jax.core.Tracer):
        # Flax counts an array attribute, such as a positional encoding, as data, but not while it is being traced.
        nnx.register_data_type(type(key))
    return nnx.Rngs(key)


def _shape(variable: Any) -> tuple[int, ...]:
    return jax.tree.leaves(variable)[0].shape


def _array(variable: Any) -> Array:
    """A plain number, as in `nnx.Param(1)`, becomes an array that can be trained."""
    (value,) = jax.tree.leaves(variable)
    if isinstance(value, int | float):
        return jnp.array(value, jnp.float32 if isinstance(variable, nnx.Param) else jnp.result_type(value))
    return variable[...]


def _keys(words: Array, shape: tuple[int, ...]) -> Array:
    """Layers that are stacked for `nnx.scan` have a key each."""
    key = jax.random.wrap_key_data(words)
    return jax.random.split(key, shape) if shape else key


class Network:
    """Weights hold the parameters and any other stored variable, such as batch statistics or a constant."""

    def __init__(self, build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> None:
        self._build = lambda key: build(shape, classes, _rngs(key))

        # A split after the trace would miss the plain arrays within a wrapper such as `nnx.WeightNorm`.
        def state() -> nnx.State:
            self._graph, found = nnx.split(self._build(jax.random.key(0)))
            return found

        self._variables = dict(nnx.to_flat_state(jax.eval_shape(state)))
        named = {_name(path): variable for path, variable in self._variables.items()}
        stored = {name: variable for name, variable in named.items() if not isinstance(variable, nnx.RngState)}
        self.shapes = {name: _shape(variable) for name, variable in stored.items()}
        self.trainable = [name for name, variable in named.items() if isinstance(variable, nnx.Param)]
        marks = {name: named[name].get_metadata() for name in self.trainable}
        self.restraints = Restraints(
            *({name: x[key] for name, x in marks.items() if x.get(key)} for key in ("max_norm", "norms", "penalty"))
        )

    def init(self, key: Array) -> Weights:
        """Fresh weights from two uint32 words."""
        return self.weights_of(self._build(jax.random.wrap_key_data(key)))

    @staticmethod
    def weights_of(model: nnx.Module) -> Weights:
        stored = nnx.to_flat_state(nnx.state(model, nnx.Not(nnx.RngState)))
        return {_name(path): _array(variable) for path, variable in stored}

    def batch_statistics(self, weights: Weights, x: Array) -> Weights:
        """What each batch norm would store if it had seen only this batch. Dropout is off, as it is in inference."""
        model = self.model(weights)
        for _, layer in nnx.iter_modules(model):
            if isinstance(layer, nnx.BatchNorm):
                layer.use_running_average, layer.momentum = False, 0.0
        logits_of(model, x)
        return {_name(path): variable[...] for path, variable in nnx.to_flat_state(nnx.state(model, nnx.BatchStat))}

    def model(self, weights: Weights, key: Array | None = None) -> Any:
        """The module with these weights: in training mode if it gets a key (two uint32 words), else for inference."""
        words = jnp.zeros(2, jnp.uint32) if key is None else key
        values = {}
        for number, (path, variable) in enumerate(self._variables.items()):
            if isinstance(variable, nnx.RngKey):
                value = _keys(derive(words, number), _shape(variable))
            elif isinstance(variable, nnx.RngCount):
                value = jnp.zeros(_shape(variable), jnp.uint32)
            else:
                value = weights[_name(path)]
            values[path] = variable.replace(value) if isinstance(variable, nnx.Variable) else value
        model = nnx.merge(self._graph, nnx.from_flat_state(values), copy=True)
        if key is None:
            model.eval()
        else:
            model.train()
        return model
