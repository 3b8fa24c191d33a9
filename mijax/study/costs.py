"""Rough time and memory of a job, to order and split work and for `--dry-run`.

Times are seconds on one 2 GHz Xeon core. They are constants so that every shard computes the same split.
"""

import math

from mijax.engine.blueprint import Blueprint
from mijax.methods.recipe import Size

STEP_SECONDS = 0.002
MULTIPLICATION_SECONDS = 1.1e-10  # per multiplication of a direct forward pass; covers the backward pass and validation
STOCK_CONV_FACTOR = 2.0  # without Winograd's savings
PARAMETER_SECONDS = 5e-9
JOB_SECONDS = 0.3
COMPILE_SECONDS = 15.0
START_SECONDS = 15.0
RUNTIME_BYTES = 0.8e9  # Python, JAX and the compiler
PARAMETER_BYTES = 40  # weights, best weights, moments and gradients, and a copy to save


def step_seconds(blueprint: Blueprint, size: Size) -> float:
    arithmetic = size.multiplications * blueprint.batch * MULTIPLICATION_SECONDS
    return (
        STEP_SECONDS
        + arithmetic * (STOCK_CONV_FACTOR if blueprint.stock_convs else 1)
        + size.parameters * PARAMETER_SECONDS
    )


def worker_bytes(blueprint: Blueprint, size: Size) -> float:
    features = 3 * 4 * math.prod(blueprint.shape) * blueprint.trials
    batch = blueprint.batch if blueprint.render else max(blueprint.batch, 32)
    return RUNTIME_BYTES + features + size.activation_bytes * batch + size.parameters * PARAMETER_BYTES
