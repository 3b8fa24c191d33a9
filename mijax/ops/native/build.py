"""Builds the C++ with the system's compiler on first use, and loads it. Needs jaxlib's headers, but not JAX."""

import contextlib
import ctypes
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

from mijax import cache
from mijax.files import atomic_open
from mijax.machine import processor_identity

SOURCES = Path(__file__).parent
# GCC for Windows misaligns wide vectors on the stack, so a compiler is used there only if CXX names it.
COMPILERS = () if sys.platform == "win32" else ("c++", "g++", "clang++")
FLAGS = ("-std=c++17", "-fPIC")
THIS_PROCESSOR = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
FAST = ("-O2", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", THIS_PROCESSOR)
# Each part is a library of its own, so that a study waits only for the code that its networks call.
PARTS = {
    "spectra": ("handlers.cc", "block.cc", "dense.cc", "rmsprop.cc"),
    "maps": tuple(f"maps/{name}.cc" for name in ("handlers", "filters", "spectral", "norms", "fronts", "attention")),
    "images": tuple(f"images/{name}.cc" for name in ("handlers", "patches", "winograd", "norm_and_pool")),
}
REMEDY = "Install g++ or clang++ (on a cluster, try `module load gcc`), or name a C++17 compiler in CXX."
REMEDY = REMEDY if COMPILERS else "On Windows, train under WSL for the full speed."


class BuildError(Exception):
    """The message names the cause and the remedy."""


def load_library(
    part: str, announce: Callable[[str], None] = lambda text: None, extra: Sequence[str] = ()
) -> ctypes.CDLL:
    """One of the `PARTS` for this processor, built with `extra` flags. `announce` is told if it is not built yet."""
    compiler, folder = find_compiler(), cache.cache_folder()
    path = folder and folder / f"{_build_key(part, compiler, extra)}.so"
    with cache.entry(path) if path else contextlib.nullcontext():
        if path:
            with contextlib.suppress(OSError):  # A library that is missing or damaged is built again.
                # The system maps a truncated library without complaint, and kills the process that then calls it.
                if _checksum(path) == path.with_suffix(".sha256").read_bytes():
                    return ctypes.CDLL(str(path))
        announce(f"Building the native layers for {part} with {Path(compiler[0]).name}, once for this machine.")
        try:
            with tempfile.TemporaryDirectory(prefix="mijax-") as scratch:
                built = _build(part, compiler, extra, Path(scratch))
                # Without a cache, or with one that is full or may not hold programs, only this process is served.
                if path:
                    with contextlib.suppress(OSError):
                        with atomic_open(path) as file:
                            file.write(built.read_bytes())
                        with atomic_open(path.with_suffix(".sha256")) as file:
                            file.write(_checksum(built))
                        return ctypes.CDLL(str(path))
                return ctypes.CDLL(str(built))
        except OSError as error:
            remedy = "Point MIJAX_CACHE and TMPDIR to folders that have room and may hold programs."
            raise BuildError(f"The native convolutions cannot be stored or loaded: {error}. {remedy}") from None


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def find_compiler() -> list[str]:
    stated = os.environ.get("CXX", "").strip()
    if shutil.which(stated):  # a path may hold spaces
        return [stated]
    with contextlib.suppress(ValueError):
        for command in [shlex.split(stated)] if stated else [[name] for name in COMPILERS]:
            if shutil.which(command[0]):
                return command
    cause = f"CXX={stated} is not a program" if stated else "there is none"
    raise BuildError(f"The native convolutions need a C++ compiler, and {cause}. {REMEDY}")


def _build_key(part: str, compiler: list[str], extra: Sequence[str]) -> str:
    """Machines that share a home folder share a build only if all of this is equal."""
    # The macros name the compiler's version, and each instruction set that it would use here.
    macros = _run([*compiler, THIS_PROCESSOR, *extra, "-dM", "-E", "-x", "c++", os.devnull])
    sources = [(path.name, path.read_bytes()) for path in sorted(SOURCES.rglob("*")) if path.suffix in (".h", ".cc")]
    tools = (compiler, sorted(macros.splitlines()), FLAGS, FAST, PARTS[part], list(extra), metadata.version("jaxlib"))
    return hashlib.sha256(repr((sources, tools, processor_identity(), platform.libc_ver())).encode()).hexdigest()[:32]


def _build(part: str, compiler: list[str], extra: Sequence[str], folder: Path) -> Path:
    jaxlib = importlib.util.find_spec("jaxlib")
    assert jaxlib and jaxlib.origin
    shared = [*compiler, *FLAGS, "-isystem", str(Path(jaxlib.origin).with_name("include"))]
    objects = {name: str(folder / f"{number}.o") for number, name in enumerate(PARTS[part])}
    # Optimising XLA's templates in the handlers would take most of the build, to save microseconds a call.
    flags = {name: ("-O0",) if name.endswith("handlers.cc") else FAST for name in objects}
    commands = [[*shared, *own, *extra, "-c", str(SOURCES / name), "-o", objects[name]] for name, own in flags.items()]
    with ThreadPoolExecutor(len(commands)) as pool:
        list(pool.map(_run, commands))
    library = folder / "native.so"
    _run([*compiler, *extra, "-shared", *objects.values(), "-o", str(library)])
    return library


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    except OSError as error:
        cause = str(error)
    else:
        if not done.returncode:
            return done.stdout
        lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1]).strip()[:300]
    raise BuildError(f"{Path(command[0]).name} could not build the native convolutions ({cause}). {REMEDY}")
