"""What can be learnt of a user's model by tracing and running it."""

import functools
import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from mijax.engine.arithmetic import equations, product_flops, product_values
from mijax.engine.blueprint import Kernels
from mijax.engine.network import Network, Weights, logits_of
from mijax.engine.off_device import on_the_cpu
from mijax.errors import InputError
from mijax.models.image_conv import ImageConv
from mijax.models.waveform.layers import FastLayer
from mijax.ops.stock.rewriting import Rewriter
from mijax.ops.tuning import Tuning, tuned
from mijax.text import counted

PROBE_TRIALS = 4
COUNTED_TRIALS = 256  # In so large a batch, what is computed only once for all trials hardly counts.


@dataclass(frozen=True)
class Traced:
    """What a model's trace shows.

    Attributes:
        digest: It changes with any edit that matters, also of a global, so that such an edit makes new jobs.
        multiplications: The number in one trial's forward pass.
        accelerator_bytes: The memory that each trial of a training batch takes on an accelerator.
        advice: It names the layers that the tuned code cannot take.
    """

    digest: str
    parameters: int
    kernels: Kernels
    multiplications: float
    accelerator_bytes: float
    advice: str


def _require_trainable(name: str, network: Network, shape: tuple[int, ...], classes: int) -> None:
    """Traces what a worker and a stream will do with the model, so that it fails here if it is to fail."""
    key = np.zeros(2, np.uint32)
    weights = jax.eval_shape(network.init, key)

    def traced(what: str, function: Callable[..., Any], trials: int) -> Any:
        try:
            return jax.eval_shape(function, weights, jax.ShapeDtypeStruct((trials, *shape), np.float32))
        except Exception as error:
            raise InputError(f"The model {name} fails {what}: {error!r}") from error

    def gradients(weights: Weights, x: jax.Array) -> Weights:
        trained = {part: weights[part] for part in network.trainable}
        return jax.grad(lambda own: logits_of(network.model(weights | own, jnp.asarray(key)), x, True).sum())(trained)

    for trials, what in ((3, "on 3 trials"), (1, "on a single trial, as a live decoder gives it")):
        found = traced(what, lambda weights, x: logits_of(network.model(weights), x), trials)
        if not hasattr(found, "shape"):
            raise InputError(f"The model {name} returns a {type(found).__name__}. Make it return its logits alone.")
        if found.shape != (trials, classes):
            hint = " A squeeze() without an axis also drops that of a single trial." * (trials == 1)
            raise InputError(
                f"The model {name} gives {found.shape} for {counted(trials, 'trial')} of {classes} classes.{hint}"
            )
    traced("when its gradient is taken", gradients, 3)


def digest_of(traced: Any, preface: str = "") -> str:
    """Of what a traced function computes, with its constants."""
    text = re.sub(r" at 0x[0-9a-f]+", "", f"{preface}{traced}")
    return hashlib.sha256(text.encode() + b"".join(np.asarray(x).tobytes() for x in traced.consts)).hexdigest()


def traced_facts(name: str, like: str, build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> Traced:
    def behaviour(network: Network, key: jax.Array, x: jax.Array) -> tuple:
        weights = network.init(key)
        trained = network.model(weights, key)
        return logits_of(network.model(weights), x), logits_of(trained, x, True), network.weights_of(trained)

    jax.clear_caches()  # A jitted helper would keep the globals of its first call, which the workers do not.
    try:
        network = Network(build, shape, classes)
        arguments = np.zeros(2, np.uint32), np.zeros((3, *shape), np.float32)
        traced = jax.make_jaxpr(functools.partial(behaviour, network))(*arguments)
    except Exception as error:
        raise InputError(f"The model {name} fails on features shaped (batch, *{shape}): {error!r}") from error
    _require_trainable(name, network, shape, classes)
    # Released keys have the bounds alone, so the other restraints count only where there are any.
    restraints = network.restraints if any(network.restraints[1:]) else network.restraints.max_norms
    digest = digest_of(traced, f"{like} {network.trainable} {restraints} ")
    parameters = sum(map(math.prod, network.shapes.values()))
    return Traced(digest, parameters, *_as_it_will_run(name, network, shape))


def _as_it_will_run(name: str, network: Network, shape: tuple[int, ...]) -> tuple[Kernels, float, float, str]:
    """The facts of `Traced` that depend on which layers the tuned code takes."""
    layers: list[Any] = []

    def forward(rewriter: Rewriter, key: jax.Array, x: jax.Array) -> jax.Array:
        model = network.model(network.init(key))
        layers.extend(type(node) for _, node in nnx.iter_graph(model) if isinstance(node, FastLayer))
        return logits_of(model, x, rewriter=rewriter)

    rewriter = Rewriter()
    arguments = np.zeros(2, np.uint32), jax.ShapeDtypeStruct((COUNTED_TRIALS, *shape), np.float32)
    with tuned(Tuning("winograd", rewrites=True)):  # Under this lowering, mijax's own layers use no stock convolution.
        program = jax.make_jaxpr(functools.partial(forward, rewriter))(*arguments).jaxpr
    kernels = Kernels.NATIVE if layers or rewriter.taken else Kernels.PLAIN
    if rewriter.taken:
        kernels |= Kernels.FLAX_LAYERS | (Kernels.IMAGE_LAYERS if rewriter.takes_images else Kernels.WAVEFORM_LAYERS)
    elif layers and ImageConv not in layers:
        kernels |= Kernels.WAVEFORM_LAYERS
    if any(equation.primitive.name == "conv_general_dilated" for equation in equations(program)):
        kernels |= Kernels.STOCK_CONVOLUTIONS
    left = "; ".join(dict.fromkeys(rewriter.left))
    advice = f"Note: these layers of the model {name} are left to XLA, which may be slow on a CPU: {left}." * bool(left)
    # These fit what XLA compiles for an A100. Flax's convolutions become products with patches, which take the most.
    read, written = (count / COUNTED_TRIALS for count in product_values(program))
    on_device = 4 * read + 5 * written if rewriter.taken else 12 * (math.prod(shape) + written)
    return kernels, product_flops(program) / 2 / COUNTED_TRIALS, on_device, advice


def probe_inputs(shape: tuple[int, ...]) -> np.ndarray:
    """Noise from a formula, which no library's next version changes. Half is positive, as unscaled spectra are."""
    x = np.sin(np.arange(PROBE_TRIALS * math.prod(shape), dtype=np.float64) ** 2 % 1009).reshape(-1, *shape)
    x[::2] = np.abs(x[::2])
    return (1.5 * x).astype(np.float32)


def probe(build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> Callable[[Weights], np.ndarray]:
    """A function from the model's weights to its logits for `probe_inputs`."""
    network = Network(build, shape, classes)

    @jax.jit
    def logits(weights: Weights, x: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return logits_of(network.model(weights), x)

    return lambda weights: np.asarray(logits(weights, probe_inputs(shape)))


def fault_of(build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> str:
    """Says what the model does that would make its scores wrong, or is empty."""
    network, x = Network(build, shape, classes), probe_inputs(shape)

    @jax.jit
    def outputs(weights: Weights, x: jax.Array) -> jax.Array:
        return logits_of(network.model(weights), x)

    # Fresh weights are often zero in places, which would hide what comes before them.
    rng, fresh = np.random.default_rng(0), jax.device_get(jax.jit(network.init)(np.ones(2, np.uint32)))
    draws = [
        fresh | {n: fresh[n] + size * rng.standard_normal(fresh[n].shape, np.float32) for n in network.trainable}
        for size in (0.05, 0.05, 0.05, 0.5, 0.5, 2.0, 2.0, 2.0)
    ]
    found = np.array([outputs(weights, x) for weights in draws])
    sound = found[np.isfinite(found).all(2)]
    if len(sound) and 0 <= sound.min() < sound.max() <= 1:
        return "gives probabilities, and mijax expects logits. Remove its last softmax or sigmoid."

    def differs(changed: Any) -> bool:
        return not np.allclose(changed, found[0, 0], 0, 1e-3 * np.abs(found[0]).max() + 1e-6, equal_nan=True)

    if differs(outputs(draws[0], np.concatenate([x[:1], 3 * x[:0:-1] + 1]))[0]):
        return (
            "lets one trial change another's prediction, so its scores would depend on the other test trials. Use "
            "batch statistics in training only, as nnx.BatchNorm does when it is left to itself."
        )
    if differs(outputs(draws[0], x[::-1])[-1]):
        return "predicts a trial differently at another place in the batch. Switch its dropout off outside training."
    return ""


def require_sound(name: str, build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> None:
    if fault := on_the_cpu(functools.partial(fault_of, build, shape, classes), f"The model {name}"):
        raise InputError(f"The model {name} {fault}")
