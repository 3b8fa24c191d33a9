"""Rough time and memory of a job, to order and split work and for `--dry-run`.

Times are seconds on one 2 GHz Xeon core. They are constants so that every shard computes the same split.
"""

import math

from mijax.engine.blueprint import Blueprint

STEP_SECONDS = 0.002
MULTIPLICATION_SECONDS = 1.1e-10  # per multiplication of a direct forward pass; covers the backward pass and validation
JOB_SECONDS = 0.3
COMPILE_SECONDS = 15.0
START_SECONDS = 15.0
RUNTIME_BYTES = 0.8e9  # Python, JAX and the compiler
ACTIVATION_BYTES = 2200  # per input value and trial of a batch


def step_seconds(multiplications: float, batch: int) -> float:
    return STEP_SECONDS + multiplications * batch * MULTIPLICATION_SECONDS


def worker_bytes(blueprint: Blueprint) -> float:
    values = math.prod(blueprint.shape)
    activations = 0 if blueprint.solve else ACTIVATION_BYTES * values * max(blueprint.batch, 32)
    return RUNTIME_BYTES + 3 * 4 * values * blueprint.trials + activations
