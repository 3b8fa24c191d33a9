"""An experiment engine for motor-imagery EEG. Importing it changes no setting and starts no JAX backend."""

import importlib
from typing import TYPE_CHECKING, Any

from mijax.errors import InputError, RunError
from mijax.version import __version__

if TYPE_CHECKING:
    from mijax import layers
    from mijax.api.classifier.estimator import Classifier
    from mijax.api.runs import load_run
    from mijax.api.studies import run
    from mijax.api.trials import Trials, load, simulate
    from mijax.decoding.checkpoint import Checkpoint, load_checkpoint
    from mijax.methods.registered import register_model
    from mijax.settings.study import Study

__all__ = ["Checkpoint", "Classifier", "InputError", "RunError", "Study", "Trials", "__version__", "layers"]
__all__ += ["load", "load_checkpoint", "load_run", "register_model", "run", "simulate"]

# Imported on first use, so that `mijax --help` does not wait for NumPy, SciPy and JAX.
_HOMES = {
    "Checkpoint": "decoding.checkpoint",
    "Classifier": "api.classifier.estimator",
    "Study": "settings.study",
    "Trials": "api.trials",
    "load": "api.trials",
    "load_checkpoint": "decoding.checkpoint",
    "load_run": "api.runs",
    "register_model": "methods.registered",
    "run": "api.studies",
    "simulate": "api.trials",
}


def __getattr__(name: str) -> Any:
    if name == "layers":
        return importlib.import_module("mijax.layers")
    if name not in _HOMES:
        raise AttributeError(f"module 'mijax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mijax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
