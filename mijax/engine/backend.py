"""Starts JAX so that a GPU can be shared."""

import functools
import os

import jax

RESERVES_MEMORY = "XLA_PYTHON_CLIENT_PREALLOCATE"


@functools.cache
def start_backend() -> None:
    """By default JAX reserves three quarters of a GPU's memory. Started here, it takes memory as it needs it.

    This changes nothing if JAX is running already, or if the user has set the variable.
    """
    stated = RESERVES_MEMORY in os.environ
    os.environ.setdefault(RESERVES_MEMORY, "false")
    try:
        jax.devices()
    finally:
        if not stated:
            os.environ.pop(RESERVES_MEMORY, None)
