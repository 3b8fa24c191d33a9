"""Names the engine's entries in the cache by all that they depend on."""

import functools
import os
from importlib import metadata
from pathlib import Path

from mijax.cache import cache_folder
from mijax.keys import key_of
from mijax.machine import processor_identity

COMPILED_PACKAGES = ("ops", "features", "models", "engine", "settings", "methods")


@functools.cache
def _environment() -> str:
    """All that a program depends on besides its description: code, libraries, flags and the processor."""
    folders = (Path(__file__).parents[1] / package for package in COMPILED_PACKAGES)
    code = key_of(b"".join(source.read_bytes() for folder in folders for source in sorted(folder.rglob("*.py"))))
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "scipy")]
    flags = {name: value for name, value in os.environ.items() if name.startswith(("XLA_FLAGS", "JAX_"))}
    return key_of([code, versions, flags, processor_identity()])


def cache_path(description: object, suffix: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / (key_of([_environment(), description], 32) + suffix)
