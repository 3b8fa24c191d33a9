"""Named recipes: features + model + training settings."""

import functools
import os
import pickle
import runpy

import cloudpickle

from mijax.errors import InputError, unknown
from mijax.files import given_path
from mijax.methods.baselines.bandpower_lda import BANDPOWER_LDA
from mijax.methods.baselines.cca_lda import CCA_LDA
from mijax.methods.baselines.fbcsp_lda import FBCSP_LDA
from mijax.methods.baselines.spatial import CSP_LDA, RIEMANN_LR
from mijax.methods.baselines.waveform_lda import WAVEFORM_LDA
from mijax.methods.imagenet.stft_image import STFT_IMAGE
from mijax.methods.imagenet.stockwell import STOCKWELL
from mijax.methods.networks.bandpower_cnn import BANDPOWER_CNN
from mijax.methods.networks.compact import COMPACT
from mijax.methods.networks.eegnet import EEGNET
from mijax.methods.networks.field import FIELD
from mijax.methods.networks.tfoc import TFOC, TFOC_IMAGE, TFOC_LITERAL
from mijax.methods.recipe import Method

BASELINES = (BANDPOWER_LDA, CSP_LDA, FBCSP_LDA, RIEMANN_LR, WAVEFORM_LDA, CCA_LDA)
BUILT_IN = (TFOC, COMPACT, *BASELINES, EEGNET, *FIELD, BANDPOWER_CNN, TFOC_IMAGE, TFOC_LITERAL, *STFT_IMAGE, *STOCKWELL)
METHODS = {method.name: method for method in BUILT_IN}


@functools.cache
def _run_models_file(path: str) -> None:
    if not given_path(path).is_file():
        raise InputError(f"MIJAX_MODELS={path}: no such file. It names a Python file that calls mijax.register_model.")
    runpy.run_path(str(given_path(path)))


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


def packed(method: Method) -> str | bytes:
    """Something that pickle can store: a built-in method's name, or else a copy of the method with its code."""
    return method.name if any(method.name == own.name for own in BUILT_IN) else cloudpickle.dumps(method)


def unpacked(stored: str | bytes) -> Method:
    return METHODS[stored] if isinstance(stored, str) else pickle.loads(stored)
