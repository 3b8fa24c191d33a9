"""A folder, private to the user, for compiled programs and measurements."""

import functools
import hashlib
import os
import platform
from importlib import metadata
from pathlib import Path

import platformdirs

COMPILED_PACKAGES = ("ops", "features", "models", "engine", "methods")


def cache_folder() -> Path | None:
    """None if there is no folder that only this user can write to: what is read from it gets executed."""
    folder = Path(os.environ.get("MIJAX_CACHE") or platformdirs.user_cache_dir("mijax")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


@functools.cache
def _environment() -> bytes:
    """All that a program depends on besides its description: code, libraries, flags and the processor."""
    digest = hashlib.sha256()
    for package in COMPILED_PACKAGES:
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "scipy")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_FLAGS", "JAX_")))
    digest.update(repr((versions, flags, platform.machine(), cpu_fact("flags", "Features"))).encode())
    return digest.digest()


def cpu_fact(*names: str) -> str:
    """The first of these lines of /proc/cpuinfo, or the platform's word for the processor."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line.split(":", 1)[1].strip() for line in lines if line.startswith(names))
    except (OSError, StopIteration):
        return platform.processor()


def cache_path(description: str, suffix: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / (hashlib.sha256(_environment() + description.encode()).hexdigest()[:32] + suffix)
