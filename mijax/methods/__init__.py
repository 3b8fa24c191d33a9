"""Named recipes: features + model + training settings."""

from mijax.errors import unknown
from mijax.methods.bandpower_lda import BANDPOWER_LDA
from mijax.methods.recipe import Method
from mijax.methods.tfoc import TFOC

METHODS = {method.name: method for method in (TFOC, BANDPOWER_LDA)}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
