"""An experiment engine for motor-imagery EEG. Importing it changes no setting and starts no JAX backend."""

import importlib
from typing import TYPE_CHECKING, Any

from mijax.errors import InputError, RunError
from mijax.version import __version__

if TYPE_CHECKING:
    from mijax.api import run
    from mijax.data.loading import load
    from mijax.data.simulator import simulate
    from mijax.data.trials import Trials
    from mijax.methods.custom import register_model
    from mijax.study.decoder import Checkpoint, load_checkpoint
    from mijax.study.settings import Study

__all__ = [
    "Checkpoint",
    "InputError",
    "RunError",
    "Study",
    "Trials",
    "__version__",
    "load",
    "load_checkpoint",
    "register_model",
    "run",
    "simulate",
]

# Imported on first use, so that `mijax --help` does not wait for NumPy, SciPy and JAX.
_HOMES = {
    "Checkpoint": "study.decoder",
    "Study": "study.settings",
    "Trials": "data.trials",
    "load": "data.loading",
    "load_checkpoint": "study.decoder",
    "register_model": "methods.custom",
    "run": "api",
    "simulate": "data.simulator",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mijax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mijax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
