"""The two usual classifiers of covariances: common spatial patterns, and the tangent space."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mijax.methods.recipe import Axes, Features, Method, Model, network, require_below_nyquist
from mijax.models.spatial_fits import fit_spatial_patterns, fit_tangent_space
from mijax.ranges import format_range
from mijax.settings.cell import Cell


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist(cell.passband, sfreq, "Lower --bands, or correct --sfreq.")
    return {"channel": np.array(channels), "other channel": np.array(channels)}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.covariance import shrunk_covariances
    from mijax.features.filtering import bandpass

    return shrunk_covariances(bandpass(signals, cell.passband, sfreq))


def describe(cell: Cell, sfreq: float, classifier: str) -> str:
    return (
        f"For {cell.method}, each segment was band-passed ({format_range(cell.passband)} Hz) and its covariance "
        f"between channels was estimated with oracle approximating shrinkage. {classifier}"
    )


CSP_LDA = Method(
    name="csp-lda",
    paper="Ramoser et al., 2000",
    defaults={"segment": (0.0, 4.0), "band": (8.0, 30.0)},
    features=Features(axes, features),
    model=Model(network("spatial:SpatialPatterns"), solve=fit_spatial_patterns),
    describe=partial(
        describe,
        classifier="The log power of common spatial patterns (Ramoser et al., 2000; up to six for two classes, else "
        "two for each class against the rest) fed a linear discriminant with Ledoit-Wolf shrinkage.",
    ),
)
RIEMANN_LR = dataclasses.replace(
    CSP_LDA,
    name="riemann-lr",
    paper="Barachant et al., 2012",
    model=Model(network("spatial:TangentSpace"), solve=fit_tangent_space),
    describe=partial(
        describe,
        classifier="Projected to the tangent space at the training trials' Riemannian mean (Barachant et al., 2012), "
        "it fed a logistic regression with an L2 penalty (C = 1).",
    ),
)
