"""Names the engine's entries in the cache by all that they depend on."""

import contextlib
import functools
import json
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from mijax import cache
from mijax.files import write_json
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


def remembered(description: object, find: Callable[[], Any], usable: Callable[[Any], bool] = lambda found: True) -> Any:
    """What `find` gives, in JSON's types. It is kept if it is `usable`, and used again for as long as it is."""
    if (path := cache_path(description, ".json")) is None:
        return find()
    with cache.entry(path):  # The workers of a host wait for the first to find it.
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            if usable(stored := json.loads(path.read_bytes())):
                return stored
        if usable(found := find()):
            with contextlib.suppress(OSError):
                write_json(path, found)
        return found


def cache_path(description: object, suffix: str) -> Path | None:
    folder = cache.cache_folder()
    return folder and folder / (key_of([_environment(), description], 32) + suffix)
