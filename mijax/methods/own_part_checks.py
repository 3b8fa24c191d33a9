"""What can be learnt of a user's features and loss by tracing and running them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mijax.engine.off_device import on_the_cpu
from mijax.errors import InputError
from mijax.methods.own_model_checks import PROBE_TRIALS, digest_of, probe_inputs

PROBE_MICROVOLTS, PROBED_VALUES = 10, 16
Function = Callable[..., Any]


def _traced(what: str, function: Function, *arguments: Any) -> tuple[Any, Any]:
    """The function's program, and the shape of its result. A new function is traced, as JAX remembers an old one."""
    try:
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    except Exception as error:
        shapes = " and ".join(str(x.shape) for x in arguments)
        raise InputError(f"{what} on arrays shaped {shapes}: {error!r}. It must be pure JAX.") from error


def traced_features(name: str, compute: Function, segment: tuple[int, int]) -> tuple[tuple[int, ...], str]:
    """The shape of one trial's features, and a digest of the function. `segment` counts channels and samples."""
    jax.clear_caches()  # A jitted helper would keep the globals of its first call, which the workers do not.
    what = f"The features of {name}"
    found = {n: _traced(f"{what} fail", compute, jax.ShapeDtypeStruct((n, *segment), np.float32)) for n in (3, 1)}
    for trials, (_, result) in found.items():
        if not jnp.issubdtype(getattr(result, "dtype", object), jnp.floating):
            kind = getattr(result, "dtype", type(result).__name__)
            raise InputError(f"{what} are of the type {kind}, and must be one array of real numbers.")
        if result.ndim < 2 or result.shape != (trials, *found[3][1].shape[1:]) or not result.size:
            raise InputError(
                f"{what} are shaped {result.shape} for segments shaped {(trials, *segment)}. They need an axis of "
                "trials first, and at least one more."
            )
    return found[3][1].shape[1:], digest_of(found[3][0])


def _probed(compute: Function, segments: np.ndarray) -> np.ndarray:
    with jax.default_matmul_precision("highest"):
        return np.asarray(jax.jit(lambda x: compute(x))(PROBE_MICROVOLTS * segments)).reshape(len(segments), -1)


def feature_probe(compute: Function, segment: tuple[int, int]) -> list[float]:
    """Some values of the features of fixed segments, and their mean magnitudes."""
    found = _probed(compute, probe_inputs(segment))
    some = found[:, np.linspace(0, found.shape[1] - 1, PROBED_VALUES).astype(int)]
    return np.c_[some, np.abs(found).mean(1)].ravel().tolist()


def _fault_of_features(compute: Function, segment: tuple[int, int]) -> str:
    x = np.random.default_rng(0).standard_normal((PROBE_TRIALS, *segment), np.float32)
    found, others_changed = _probed(compute, x), _probed(compute, np.concatenate([x[:1], 3 * x[:0:-1] + 1]))
    if not np.isfinite(found).all():
        return "are not finite for noise of 10 µV. Guard any logarithm or division."
    if not np.allclose(others_changed[0], found[0], 0, 1e-4 * np.abs(found[0]).max()):
        return (
            "let one trial change another's, which would leak test trials into training. Compute each trial's from "
            "itself alone, and leave the scaling to --scalings."
        )
    return ""


def require_sound_features(name: str, compute: Function, segment: tuple[int, int]) -> None:
    what = f"The features of {name}"
    if fault := on_the_cpu(functools.partial(_fault_of_features, compute, segment), what):
        raise InputError(f"{what} {fault}")


def loss_digest(name: str, loss: Function, classes: int) -> str:
    """It refuses a loss that cannot train."""
    what, trials = f"The loss of {name}", classes + 3  # With as many trials as classes, a wrong axis would go unseen.
    arguments = jax.ShapeDtypeStruct((trials, classes), np.float32), jax.ShapeDtypeStruct((trials,), np.int32)
    takes = f"{what} takes logits, and each trial's class as a number. It fails"
    program, result = _traced(takes, loss, *arguments)
    if getattr(result, "shape", None) not in ((), (trials,)):
        found = getattr(result, "shape", f"a {type(result).__name__}")
        raise InputError(f"{what} gives {found} for {trials} trials. It must give one value for each, or their mean.")
    gradient = _traced(f"{what} has no gradient", jax.grad(lambda *given: loss(*given).sum()), *arguments)[0]
    return digest_of(program, digest_of(gradient))
