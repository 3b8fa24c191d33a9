"""Names the engine's entries in the cache by all that they depend on."""

import functools
import hashlib
import os
from importlib import metadata
from pathlib import Path

from mijax.cache import cache_folder
from mijax.machine import processor_identity

COMPILED_PACKAGES = ("ops", "features", "models", "engine", "settings", "methods")


@functools.cache
def _environment() -> bytes:
    """All that a program depends on besides its description: code, libraries, flags and the processor."""
    digest = hashlib.sha256()
    for package in COMPILED_PACKAGES:
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "scipy")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_FLAGS", "JAX_")))
    digest.update(repr((versions, flags, processor_identity())).encode())
    return digest.digest()


def cache_path(description: str, suffix: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / (hashlib.sha256(_environment() + description.encode()).hexdigest()[:32] + suffix)
