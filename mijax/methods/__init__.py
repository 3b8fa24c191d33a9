"""Named recipes: features + model + training settings."""

import functools
import os
import runpy
from pathlib import Path

from mijax.errors import InputError, unknown
from mijax.methods.bandpower_cnn import BANDPOWER_CNN
from mijax.methods.bandpower_lda import BANDPOWER_LDA
from mijax.methods.cca_lda import CCA_LDA
from mijax.methods.compact import COMPACT
from mijax.methods.eegnet import EEGNET
from mijax.methods.recipe import Method
from mijax.methods.spatial import CSP_LDA, RIEMANN_LR
from mijax.methods.stft_image import STFT_IMAGE
from mijax.methods.stockwell import STOCKWELL
from mijax.methods.tfoc import TFOC, TFOC_IMAGE, TFOC_LITERAL
from mijax.methods.waveform_lda import WAVEFORM_LDA

BASELINES = (BANDPOWER_LDA, CSP_LDA, RIEMANN_LR, WAVEFORM_LDA, CCA_LDA)
BUILT_IN = (TFOC, COMPACT, *BASELINES, EEGNET, BANDPOWER_CNN, TFOC_IMAGE, TFOC_LITERAL, *STFT_IMAGE, *STOCKWELL)
METHODS = {method.name: method for method in BUILT_IN}


@functools.cache
def _run_models_file(path: str) -> None:
    if not Path(path).is_file():
        raise InputError(f"MIJAX_MODELS={path}: no such file. It names a Python file that calls mijax.register_model.")
    runpy.run_path(path)


def all_methods() -> dict[str, Method]:
    """With those that the file named by `MIJAX_MODELS` registers."""
    if path := os.environ.get("MIJAX_MODELS"):
        _run_models_file(path)
    return METHODS


def method_named(name: str) -> Method:
    if name not in METHODS and name not in all_methods():
        error = unknown("method", name, METHODS)
        raise InputError(f"{error} A model of your own needs mijax.register_model first, or MIJAX_MODELS.")
    return METHODS[name]
