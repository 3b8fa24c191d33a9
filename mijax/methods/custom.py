"""A user's own Flax model as a method."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mijax.errors import InputError, unknown
from mijax.methods import BUILT_IN, METHODS
from mijax.methods.recipe import Size
from mijax.settings.cell import Cell

BASES = {method.name: method for method in BUILT_IN if not (method.solve or method.backbone)}


def register_model(name: str, model: Callable[..., Any], *, like: str = "tfoc") -> None:
    """Makes `name` a method that studies can train, on the features and with the defaults of the method `like`.

    `model(shape, classes, rngs)` gives an `nnx.Module` from features (batch, *shape) to logits (batch, class).
    A checkpoint stores its weights but not its code, so register it again before loading one.
    """
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", name) or any(name == method.name for method in BUILT_IN):
        raise InputError(f"{name!r} cannot name a model. Use lower-case letters, digits and -, and no built-in name.")
    if like not in BASES:
        raise unknown("method to take features from", like, BASES)

    def describe(cell: Cell, sfreq: float) -> str:
        return f"For {name}, a Flax model of our own was trained on the features of mijax's method {like}."

    METHODS[name] = dataclasses.replace(
        BASES[like],
        name=name,
        paper="Your own",
        defaults={setting: value for setting, value in BASES[like].defaults.items() if setting != "precision"},
        model=model,
        model_options=lambda cell: {},
        describe=describe,
        size=lambda shape: Size(1000 * math.prod(shape), 0, 1000 * math.prod(shape)),
        fingerprint=_Fingerprint(name, model, like),
        stock_convs=True,
    )


class _Fingerprint:
    """Digests the traced computation, so that any edit that matters, also of a global, makes new jobs."""

    def __init__(self, name: str, model: Callable[..., Any], like: str) -> None:
        self.name, self.model, self.like = name, model, like

    def __call__(self, shape: tuple[int, ...], classes: int) -> str:
        import jax

        from mijax.engine.network import Network

        def behaviour(network: Network, key: jax.Array, x: jax.Array) -> tuple:
            weights = network.init(key)
            trained = network.model(weights, key)
            return network.model(weights)(x), trained(x), network.weights_of(trained)

        jax.clear_caches()  # a jitted helper would keep the globals of its first call, which the workers do not
        try:
            network = Network(self.model, shape, classes)
            arguments = np.zeros(2, np.uint32), np.zeros((3, *shape), np.float32)
            traced = jax.make_jaxpr(functools.partial(behaviour, network))(*arguments)
        except Exception as error:
            raise InputError(f"The model {self.name} fails on features shaped (batch, *{shape}): {error!r}") from error
        if traced.out_avals[0].shape != (3, classes):
            raise InputError(
                f"The model {self.name} gives {traced.out_avals[0].shape} for 3 trials of {classes} classes."
            )
        text = re.sub(r" at 0x[0-9a-f]+", "", f"{self.like} {network.trainable} {network.max_norms} {traced}")
        return hashlib.sha256(text.encode() + b"".join(np.asarray(x).tobytes() for x in traced.consts)).hexdigest()
