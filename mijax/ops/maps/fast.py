"""The operations of `plain`, through the C++ kernels wherever the engine has chosen those."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from mijax.ops.maps import plain
from mijax.ops.maps.plain import ACTIVATIONS, Finish, Norm, Padding, output_times
from mijax.ops.native import calls
from mijax.ops.noise import drop_threshold
from mijax.ops.tuning import current_tuning

BATCH_MULTIPLE, LARGEST_HEAD, LONGEST_FILTER = 16, 16, 512
FEW_INPUTS, MANY_TAPS = 8, 16  # A front with no more inputs and at least so many taps is faster by spectra.
CACHED_VALUES = 2**20  # It keeps no more values than this for its gradient, and otherwise filters a second time.
Operation = TypeVar("Operation", bound=Callable[..., Any])
Shape = tuple[int, ...]


def _natively(
    definition: Operation,
    forward: Callable,
    backward: Callable,
    arrays: int,
    gains: Callable[..., bool] = lambda *_: True,
) -> Operation:
    """`definition`, or else its native version. The first `arrays` arguments are traced, and the others are settings.

    `forward` takes all arguments and gives the result and what it saves. `backward` takes the arrays, what was saved,
    the result's gradient and the settings, and gives the arrays' gradients. `gains` takes all arguments, and says
    whether the native version is of use for their shapes.
    """

    @functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
    def native(inputs: tuple, settings: tuple) -> Any:
        return forward(*inputs, *settings)[0]

    def saving(inputs: tuple, settings: tuple) -> tuple:
        result, saved = forward(*inputs, *settings)
        return result, (inputs, saved)

    native.defvjp(saving, lambda settings, saved, gradient: (backward(*saved, gradient, *settings),))

    def chosen(*arguments: Any) -> Any:
        suits = all(x.dtype in (jnp.float32, jnp.uint32) and x.size for x in jax.tree.leaves(arguments[:arrays]))
        if current_tuning().conv == "native" and suits and gains(*arguments):
            return native(arguments[:arrays], arguments[arrays:])
        return definition(*arguments)

    return cast(Operation, chosen)


def _call(name: str, arrays: Sequence[Array], shapes: Sequence[Shape], **settings: float) -> list[Array]:
    """Maps that go in must have passed `_widened`, and so have those that come out."""
    results = [ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    typed = {key: np.float32(x) if isinstance(x, float) else np.int64(x) for key, x in settings.items()}
    return list(calls.call(name, results, *arrays, **typed))


def _widened(x: Array) -> Array:
    """Fills the batch up to whole vectors, with trials of zeros."""
    spare = -x.shape[2] % BATCH_MULTIPLE
    return jnp.pad(x, [(0, 0), (0, 0), (0, spare)]) if spare else x


def _dropout_settings(rate: float, x: Array) -> dict[str, float]:
    return {"drop_below": int(drop_threshold(rate)), "keep_scale": 1 / (1 - rate), "trials": x.shape[2]}


def _finish_settings(how: Finish, x: Array, result: Shape) -> dict[str, float]:
    named = {"measures": how.measures, "epsilon": float(how.epsilon), "pool": how.pool}
    named["reversed_rows"] = result[0] * result[1] * how.reversed
    return named | {"function": list(ACTIVATIONS).index(how.activation)} | _dropout_settings(how.dropout, x)


def _norm_gradient(used: Norm, dscale: Array, dbias: Array, how: Finish) -> Norm:
    if how.measures:
        return Norm(dscale, dbias, jnp.zeros_like(dbias), jnp.zeros_like(dbias))
    spread = used.variance + how.epsilon
    return Norm(dscale, dbias, -dbias * used.scale * spread**-0.5, -0.5 * dscale * used.scale / spread)


def _plain_gradient(function: Callable[[Array], Array], x: Array, dy: Array) -> Array:
    """For the signals, whose gradient training hardly ever needs. XLA drops this wherever nothing reads it."""
    return jax.vjp(function, x)[1](dy)[0]


def _as_maps(signals: Array) -> tuple:
    trials = len(signals)
    (x,) = _call("as_maps", [signals], [(*signals.shape[1:], trials + -trials % BATCH_MULTIPLE)])
    return x[..., :trials], None


def _convolve(x: Array, kernel: Array, bias: Array | None, padding: Padding, dilation: int = 1) -> tuple:
    wide, (taps, _, outputs) = _widened(x), kernel.shape
    shape = (outputs, output_times(x.shape[1], taps, padding, dilation), wide.shape[2])
    arrays = (wide, kernel, jnp.zeros(outputs) if bias is None else bias)
    return _call("convolve", arrays, [shape], dilation=dilation, lead=padding[0])[0][..., : x.shape[2]], None


def _convolve_backward(inputs: tuple, _: None, dy: Array, padding: Padding, dilation: int = 1) -> tuple:
    x, kernel, bias = inputs
    (taps, group_inputs, _outputs), reach = kernel.shape, (len(kernel) - 1) * dilation
    # The gradient of x is a convolution too, with the taps reversed and each group's inputs and outputs swapped.
    swapped = kernel[::-1].reshape(taps, group_inputs, len(x) // group_inputs, -1).transpose(0, 3, 2, 1)
    dx, _ = _convolve(dy, swapped.reshape(taps, -1, len(x)), None, (reach - padding[0], reach - padding[1]), dilation)
    shapes, biased = [kernel.shape] + ([] if bias is None else [bias.shape]), bias is not None
    arrays = (_widened(x), _widened(dy))
    dkernel, *dbias = _call("convolve_backward", arrays, shapes, dilation=dilation, lead=padding[0], biased=biased)
    return dx, dkernel, dbias[0] if biased else None


def _finish(x: Array, norm: Norm, seed: Array, how: Finish) -> tuple:
    wide = _widened(x)
    shapes = [(len(x), x.shape[1] // how.pool, wide.shape[2]), (len(x),), (len(x),)]
    y, mean, variance = _call("finish", (wide, seed, *norm), shapes, **_finish_settings(how, x, shapes[0]))
    return (y[..., : x.shape[2]], mean, variance), norm._replace(mean=mean, variance=variance)


def _finish_backward(inputs: tuple, used: Norm, gradients: tuple, how: Finish) -> tuple:
    x, _, seed = inputs
    arrays = (_widened(x), seed, *used, _widened(gradients[0]))
    shapes = [arrays[0].shape, (len(x),), (len(x),)]
    dx, dscale, dbias = _call("finish_backward", arrays, shapes, **_finish_settings(how, x, gradients[0].shape))
    return dx[..., : x.shape[2]], _norm_gradient(used, dscale, dbias, how), None


def _mix_and_filter(
    x: Array, mix: Array, kernel: Array, norm: Norm, seed: Array, padding: Padding, how: Finish
) -> tuple:
    wide, (taps, maps) = _widened(x), kernel.shape
    times, batch = output_times(x.shape[1], taps, padding), wide.shape[2]
    shapes = [(maps, times, batch), (maps, times // how.pool, batch), (maps,), (maps,)]
    arrays, settings = (wide, mix[None], kernel[:, None], seed, *norm), _finish_settings(how, x, shapes[1])
    filtered, y, mean, variance = _call("mix_and_filter", arrays, shapes, dilation=1, lead=padding[0], **settings)
    return (y[..., : x.shape[2]], mean, variance), (filtered, norm._replace(mean=mean, variance=variance))


def _mix_and_filter_backward(inputs: tuple, saved: tuple, gradients: tuple, padding: Padding, how: Finish) -> tuple:
    (x, mix, kernel, norm, seed), (filtered, used), dy = inputs, saved, gradients[0]
    arrays = (_widened(x), mix[None], kernel[:, None], seed, *used, filtered, _widened(dy))
    shapes = [arrays[1].shape, arrays[2].shape, (len(dy),), (len(dy),)]
    settings = _finish_settings(how, x, dy.shape) | {"dilation": 1, "lead": padding[0]}
    dmix, dkernel, dscale, dbias = _call("mix_and_filter_backward", arrays, shapes, **settings)
    dx = _plain_gradient(lambda x: plain.mix_and_filter(x, mix, kernel, norm, seed, padding, how)[0], x, dy)
    return dx, dmix[0], dkernel[:, 0], _norm_gradient(used, dscale, dbias, how), None


def _filter_settings(x: Array, kernel: Array, padding: Padding, keeps: bool) -> dict[str, float]:
    return {"dilation": 1, "lead": padding[0], "times": output_times(x.shape[1], len(kernel), padding), "keeps": keeps}


def _convolve_and_finish(
    x: Array, kernel: Array, bias: Array, norm: Norm, seed: Array, padding: Padding, how: Finish
) -> tuple:
    wide, times = _widened(x), output_times(x.shape[1], len(kernel), padding)
    filtered, result = ((len(bias), length, wide.shape[2]) for length in (times, times // how.pool))
    keeps = math.prod(filtered) <= CACHED_VALUES
    settings = _finish_settings(how, x, result) | _filter_settings(x, kernel, padding, keeps)
    shapes = [*[filtered] * keeps, result, bias.shape, bias.shape]
    *kept, y, mean, variance = _call("convolve_and_finish", (wide, kernel, bias, seed, *norm), shapes, **settings)
    return (y[..., : x.shape[2]], mean, variance), (kept, norm._replace(mean=mean, variance=variance))


def _convolve_and_finish_backward(
    inputs: tuple, saved: tuple, gradients: tuple, padding: Padding, how: Finish
) -> tuple:
    (x, kernel, bias, norm, seed), (kept, used), dy = inputs, saved, gradients[0]
    arrays, shapes = (_widened(x), kernel, bias, seed, *used, *kept, _widened(dy)), [kernel.shape, *[bias.shape] * 3]
    settings = _finish_settings(how, x, dy.shape) | _filter_settings(x, kernel, padding, bool(kept))
    dkernel, dbias, *dnorm = _call("convolve_and_finish_backward", arrays, shapes, **settings)
    dx = _plain_gradient(lambda x: plain.convolve_and_finish(x, kernel, bias, norm, seed, padding, how)[0], x, dy)
    return dx, dkernel, dbias, _norm_gradient(used, dnorm[0], dnorm[1], how), None


def _filter_and_mix(x: Array, kernel: Array, bias: Array, mix: Array, padding: Padding) -> tuple:
    wide = _widened(x)
    shape = (mix.shape[1], output_times(x.shape[1], len(kernel), padding), wide.shape[2])
    (y,) = _call("filter_and_mix", (wide, kernel[:, None], bias, mix[None]), [shape], dilation=1, lead=padding[0])
    return y[..., : x.shape[2]], None


def _filter_and_mix_backward(inputs: tuple, _: None, dy: Array, padding: Padding) -> tuple:
    x, kernel, bias, mix = inputs
    arrays = (_widened(x), kernel[:, None], bias, mix[None], _widened(dy))
    shapes = [array.shape for array in arrays[1:4]]
    dkernel, dbias, dmix = _call("filter_and_mix_backward", arrays, shapes, dilation=1, lead=padding[0])
    dx = _plain_gradient(lambda x: plain.filter_and_mix(x, kernel, bias, mix, padding), x, dy)
    return dx, dkernel[:, 0], dbias, dmix[0]


def _autocorrelate(x: Array, lags: int) -> tuple:
    return _call("autocorrelate", [_widened(x)], [(lags,)], lags=lags)[0], None


def _autocorrelate_backward(inputs: tuple, _: None, gradient: Array, lags: int) -> tuple:
    return (_plain_gradient(lambda x: plain.autocorrelate(x, lags), inputs[0], gradient),)


def _layer_norm(x: Array, scale: Array, bias: Array, size: int, epsilon: float) -> tuple:
    wide = _widened(x)
    (y,) = _call("layer_norm", (wide, scale, bias), [wide.shape], size=size, epsilon=float(epsilon))
    return y[..., : x.shape[2]], None


def _layer_norm_backward(inputs: tuple, _: None, dy: Array, size: int, epsilon: float) -> tuple:
    x, scale, bias = inputs
    arrays = (_widened(x), scale, _widened(dy))
    shapes = [arrays[0].shape, scale.shape, bias.shape]
    dx, dscale, dbias = _call("layer_norm_backward", arrays, shapes, size=size, epsilon=float(epsilon))
    return dx[..., : x.shape[2]], dscale, dbias


def _attend(queries: Array, keys: Array, values: Array, seed: Array, head_size: int, rate: float) -> tuple:
    wide = [_widened(x) for x in (queries, keys, values)]
    shapes = [wide[0].shape, (len(queries) // head_size, *wide[0].shape[1:])]
    y, log_sums = _call("attend", (*wide, seed), shapes, head_size=head_size, **_dropout_settings(rate, keys))
    return y[..., : keys.shape[2]], (y, log_sums)


def _attend_backward(inputs: tuple, saved: tuple, dy: Array, head_size: int, rate: float) -> tuple:
    wide, settings = [_widened(x) for x in inputs[:3]], _dropout_settings(rate, dy)
    arrays, shapes = (*wide, inputs[3], *saved, _widened(dy)), [x.shape for x in wide]
    gradients = _call("attend_backward", arrays, shapes, head_size=head_size, **settings)
    return *(x[..., : dy.shape[2]] for x in gradients), None


def _is_no_single_product(x: Array, kernel: Array, *_: Any) -> bool:
    """A dense layer at a single time has few values for each weight, and XLA's matrix product suits that better."""
    return x.shape[1] > 1 or kernel.shape[:2] != (1, len(x))


as_maps = _natively(plain.as_maps, _as_maps, lambda _, __, dx: (dx.transpose(2, 0, 1),), 1)
convolve = _natively(plain.convolve, _convolve, _convolve_backward, 3, _is_no_single_product)
finish = _natively(plain.finish, _finish, _finish_backward, 3)
_mixed_first = _natively(plain.mix_and_filter, _mix_and_filter, _mix_and_filter_backward, 5)
_by_spectra = _natively(plain.convolve_and_finish, _convolve_and_finish, _convolve_and_finish_backward, 5)
filter_and_mix = _natively(
    plain.filter_and_mix,
    _filter_and_mix,
    _filter_and_mix_backward,
    4,
    lambda x, kernel, *_: len(kernel) <= LONGEST_FILTER,
)
autocorrelate = _natively(plain.autocorrelate, _autocorrelate, _autocorrelate_backward, 1)
layer_norm = _natively(plain.layer_norm, _layer_norm, _layer_norm_backward, 3)
attend = _natively(plain.attend, _attend, _attend_backward, 4, lambda *arguments: arguments[4] <= LARGEST_HEAD)


def suits_spectra(inputs: int, taps: int) -> bool:
    return current_tuning().conv == "native" and inputs <= FEW_INPUTS and MANY_TAPS <= taps <= LONGEST_FILTER


def convolve_and_finish(
    signals: Array, kernel: Array, bias: Array, norm: Norm, seed: Array, padding: Padding, how: Finish
) -> tuple[Array, Array, Array]:
    """For a first layer without groups. The gradient of the signals themselves is slow."""
    if suits_spectra(len(signals), len(kernel)):
        return _by_spectra(signals, kernel, bias, norm, seed, padding, how)
    return finish(convolve(signals, kernel, bias, padding), norm, seed, how)


def mix_and_filter(
    x: Array, mix: Array, kernel: Array, norm: Norm, seed: Array, padding: Padding, how: Finish
) -> tuple[Array, Array, Array]:
    if suits_spectra(len(x), len(kernel)):
        return _by_spectra(x, kernel[:, None] * mix, jnp.zeros(mix.shape[1]), norm, seed, padding, how)
    return _mixed_first(x, mix, kernel, norm, seed, padding, how)
