"""What becomes of each operation of a traced program. A rule that gives None leaves its operation as it is."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from mijax.ops.maps.plain import Norm
from mijax.ops.stock import pooling
from mijax.ops.stock.convolution import STILL, Filtered, Slide
from mijax.ops.stock.finishing import Finished, Normalisation, RunningStatistic
from mijax.ops.stock.marking import Equation, NormSettings
from mijax.ops.stock.stored import Stored, as_the_model_sees, is_rewritten, stored

Rule = Callable[..., Any]
ARITHMETIC = ("abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "pow", "sign", "square", "sub")
FUNCTIONS = ("cos", "erf", "erfc", "exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sin", "sqrt", "tanh")
CHOICES = ("and", "clamp", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "select_n")
BITS = ("bitcast_convert_type", "shift_right_logical")
ELEMENTWISE = (*ARITHMETIC, *FUNCTIONS, *CHOICES, *BITS, "convert_element_type", "copy", "stop_gradient")


def bound(equation: Equation, *operands: Any, **changed: Any) -> Any:
    with equation.ctx.manager:
        return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params | changed))


def obstacle(equation: Equation) -> str:
    """Why a convolution or a pool must be left to XLA. It is empty if it need not."""
    kinds = [x.aval for x in (*equation.invars, *equation.outvars)]
    if equation.primitive.name not in LAYERS or equation.params.get("batch_group_count", 1) > 1:
        return "is of an unusual kind"
    if any(kind.dtype != jnp.float32 for kind in kinds):
        return "is not in float32"
    return "" if all(kind.size for kind in kinds) else "is empty"


def _slides(taps: Any, strides: Any, padding: Any, dilations: Any, spreads: Any) -> tuple[Slide, ...]:
    return tuple(
        Slide(int(count), int(stride), (int(before), int(after)), int(dilation) if count > 1 else 1, int(spread))
        for count, stride, (before, after), dilation, spread in zip(
            taps, strides, padding, dilations, spreads, strict=True
        )
    )


def _convolution(equation: Equation, x: Any, kernel: Any) -> Filtered | None:
    settings, numbers = equation.params, equation.params["dimension_numbers"]
    if len(numbers.lhs_spec) == 2:  # Without an axis of place it is a matrix product.
        return None
    read, written = ((spec[0], *spec[2:], spec[1]) for spec in (numbers.lhs_spec, numbers.out_spec))
    kernel = jnp.transpose(as_the_model_sees(kernel), (*numbers.rhs_spec[2:], *numbers.rhs_spec[1::-1]))
    moves = (settings[name] for name in ("window_strides", "padding", "rhs_dilation", "lhs_dilation"))
    slides = _slides(kernel.shape[:-2], *moves)
    before = x.source if isinstance(x, Finished) else x
    if (
        isinstance(before, Filtered)
        and before.joins(kernel, slides, read)
        and (joined := x if x is before else x.folded())
    ):
        return joined.then(kernel, slides, written)
    return Filtered(stored(x).transposed(read), kernel, slides, written)


def _pool(function: Callable[..., Any]) -> Rule:
    def rule(equation: Equation, x: Any) -> Any:
        names = ("window_dimensions", "window_strides", "padding", "window_dilation", "base_dilation")
        slides = _slides(*(equation.params[name] for name in names))
        return function(x, {axis: slide for axis, slide in enumerate(slides) if slide != STILL})

    return rule


def _min_pool(x: Any, slides: dict[int, Slide]) -> Stored:
    def negated(value: Stored) -> Stored:
        return dataclasses.replace(value, array=-value.array)

    return negated(stored(pooling.max_pool(negated(stored(x)), slides)))


def normalised(settings: NormSettings, x: Any, *arrays: Any) -> list[Any]:
    norm = Norm(*(jnp.asarray(as_the_model_sees(array)) for array in arrays))
    source = x if is_rewritten(x) or len(settings.shapes[0]) > 2 else stored(x)
    y = Finished(source, Normalisation(norm, settings.axis, settings.measures, settings.epsilon))
    return [y, *((RunningStatistic(y, part, settings.momentum) for part in (0, 1)) if settings.measures else norm[2:])]


def activated(name: str, x: Any) -> Finished:
    joins = isinstance(x, Finished) and x.activation == "none"
    return dataclasses.replace(x, activation=name) if joins else Finished(x, None, name)


def _elementwise(equation: Equation, *operands: Any) -> Any:
    name, (first, *rest) = equation.primitive.name, operands
    if name == "square" or equation.params.get("y") == 2 or (name == "mul" and first is rest[0]):
        return activated("square", first) if equation.outvars[0].aval.dtype == jnp.float32 else None
    if name == "bitcast_convert_type" and equation.outvars[0].aval.shape != equation.invars[0].aval.shape:
        return None
    if name == "add" and isinstance(first, Filtered):
        shape, maps = equation.invars[1].aval.shape, first.kernel.shape[-1]
        if shape and math.prod(shape) == shape[first.axes[-1]] == maps:
            return first.plus(jnp.ravel(as_the_model_sees(rest[0])))
    order = max((x.stored for x in operands if is_rewritten(x)), key=lambda x: x.array.size).order
    if not order:
        return None
    arrays = [
        stored(x).in_order(order) if own.aval.shape else as_the_model_sees(x)
        for x, own in zip(operands, equation.invars, strict=True)
    ]
    return Stored(bound(equation, *arrays), order)


def _reshape(equation: Equation, x: Any) -> Stored | None:
    return (
        None
        if equation.params.get("dimensions") and equation.primitive.name == "reshape"
        else stored(x).reshaped(equation.outvars[0].aval.shape)
    )


def _broadcast(equation: Equation, x: Any) -> Stored | None:
    unchanged = equation.outvars[0].aval.size == equation.invars[0].aval.size
    in_turn = np.diff(equation.params["broadcast_dimensions"]).min(initial=1) > 0
    return _reshape(equation, x) if unchanged and in_turn else None


def _reduce(equation: Equation, x: Any) -> Stored:
    x, axes = stored(x), equation.params["axes"]
    return x.without(axes, bound(equation, x.array, axes=tuple(sorted(map(x.order.index, axes)))))


def _by_axis(*names: str) -> Rule:
    """For an operation whose settings of these names have an entry for each axis."""

    def rule(equation: Equation, x: Any, *scalars: Any) -> Stored:
        x, settings = stored(x), equation.params
        changed = {name: tuple(x.reordered(settings[name])) for name in names if settings[name] is not None}
        return Stored(bound(equation, x.array, *map(as_the_model_sees, scalars), **changed), x.order)

    return rule


def _concatenate(equation: Equation, *operands: Any) -> Stored:
    order = next(x.stored.order for x in operands if is_rewritten(x))
    arrays = [stored(x).in_order(order) for x in operands]
    return Stored(lax.concatenate(arrays, order.index(equation.params["dimension"])), order)


# These apply to any operands.
LAYERS: dict[str, Rule] = {
    "conv_general_dilated": _convolution,
    "reduce_window_sum": _pool(pooling.sum_pool),
    "reduce_window_max": _pool(pooling.max_pool),
    "reduce_window_min": _pool(_min_pool),
}
# These apply where an operand has come from a layer, and keep its order in memory.
BETWEEN_LAYERS: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min"), _reduce),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda equation, x: stored(x).transposed(equation.params["permutation"]),
    "pad": _by_axis("padding_config"),
    "slice": _by_axis("start_indices", "limit_indices", "strides"),
    "concatenate": _concatenate,
}
