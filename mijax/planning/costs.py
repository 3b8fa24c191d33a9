"""Rough time and memory of a job, to order and split work and for `--dry-run`.

Times are seconds on one core of a 2.9 GHz EPYC (Zen 3). They are constants so that every shard computes the same split.
"""

import math
from collections.abc import Iterable

from mijax.engine.blueprint import Blueprint, Kernels
from mijax.methods.recipe import PARAMETER_BYTES, Size

STEP_SECONDS = 0.001
# Each multiplication of a forward pass stands for the backward pass and validation too.
MULTIPLICATION_SECONDS = 6.5e-11
FROZEN_MULTIPLICATION_SECONDS = 3.7e-11  # A frozen backbone has only a forward pass.
STOCK_CONV_FACTOR = 2.0  # XLA's own convolutions lack Winograd's savings.
NATIVE_IMAGES_FACTOR, PLAIN_IMAGES_FACTOR = 1.2, 5.0  # These fit SqueezeNet and ResNet-18.
RENDER_SECONDS = 0.04  # Every step makes each of its trials' images anew.
NATIVE_FACTOR = 0.3  # The native blocks of spectra skip zeros.
NATIVE_WAVEFORM_FACTOR, PLAIN_WAVEFORM_FACTOR = 0.8, 5.0
PARAMETER_SECONDS = 4e-9
JOB_SECONDS, SCORED_JOB_SECONDS = 0.3, 0.01  # A job takes these beside its steps, with and without a checkpoint.
FEATURE_SECONDS, FINE_TUNING_PASSES = 1e-4, 15  # Both hold for each trial.
COMPILE_SECONDS, NATIVE_COMPILE_SECONDS = 8.0, 2.5
START_SECONDS = 10.0
RUNTIME_BYTES = 0.8e9  # Python, JAX and the compiler take this much.
SMALL_FILES_BYTES = 60_000  # A disk gives each of a checkpoint's files and folders a whole block.
PREDICTION_BYTES, EPOCH_BYTES, SCORE_BYTES = 110, 130, 300
STATE_BYTES = 16  # A lane keeps each weight, its best value and two moments.
ACCELERATOR_STATE_BYTES = 40  # There, the state after the last round lies beside that of the next.
# A step on an accelerator starts about a hundred kernels, and moves its activations so many times. The rate is half
# of an A100's peak.
LAUNCH_SECONDS, PASSES, BYTES_PER_SECOND = 6e-4, 4, 0.78e12
WORKSPACE_BYTES = 5e6  # cuBLAS asks for this much.
PATCH_SHARES = {"patches": 1.0, "winograd": 0.4}  # Winograd's tiles are smaller copies than patches are.
MEMORY_MARGIN = 1.5  # No compiled program was found to exceed its estimate by this factor.


def runs_natively(blueprint: Blueprint, conv: str | None) -> bool:
    return blueprint.architecture.is_native_under(conv) and blueprint.learning.precision != "bf16"


def _factor(blueprint: Blueprint, conv: str | None) -> float:
    if blueprint.table.render:  # only the ImageNet networks' inputs are made per batch
        return NATIVE_IMAGES_FACTOR if runs_natively(blueprint, conv) else PLAIN_IMAGES_FACTOR
    if blueprint.architecture.kernels.call_stock_convolutions(conv):
        return STOCK_CONV_FACTOR
    if Kernels.WAVEFORM_LAYERS in blueprint.architecture.kernels:
        return NATIVE_WAVEFORM_FACTOR if runs_natively(blueprint, conv) else PLAIN_WAVEFORM_FACTOR
    return NATIVE_FACTOR if runs_natively(blueprint, conv) else 1


def step_seconds(blueprint: Blueprint, size: Size, conv: str | None = "native") -> float:
    arithmetic = size.multiplications * blueprint.batch * MULTIPLICATION_SECONDS * _factor(blueprint, conv)
    rendering = RENDER_SECONDS * blueprint.batch if blueprint.table.render else 0
    return STEP_SECONDS + rendering + arithmetic + size.parameters * PARAMETER_SECONDS


def adapting_seconds(blueprint: Blueprint, size: Size, predicted: int, labelled: int) -> float:
    """What a scoring takes to predict so many trials, after it has been fine-tuned on so many."""
    forward = size.multiplications * MULTIPLICATION_SECONDS * _factor(blueprint, "native") / 3
    frozen = size.frozen_multiplications * FROZEN_MULTIPLICATION_SECONDS
    return predicted * (FEATURE_SECONDS + forward + frozen) + labelled * FINE_TUNING_PASSES * (3 * forward + frozen)


def compile_seconds(blueprint: Blueprint, conv: str | None) -> float:
    if blueprint.architecture.solve:
        return 0
    few_operations = runs_natively(blueprint, conv) and Kernels.WAVEFORM_LAYERS not in blueprint.architecture.kernels
    return NATIVE_COMPILE_SECONDS if few_operations else COMPILE_SECONDS


def _own_parameters(size: Size) -> float:
    """The other parameters of a frozen network belong to its backbone, of which no lane or checkpoint has a copy."""
    return size.parameters + (0 if size.frozen_multiplications else size.other_parameters)


def backbone_bytes(sizes: Iterable[Size]) -> float:
    """What a run of such jobs stores once."""
    return 4 * sum({size.other_parameters for size in sizes if size.frozen_multiplications})


def stored_bytes(size: Size, test_trials: int, epochs: int) -> float:
    """What a finished job adds to the run directory. Its predictions and its curves are in the merged tables too."""
    weights = 4 * _own_parameters(size)
    return SMALL_FILES_BYTES + weights + 2 * (PREDICTION_BYTES * test_trials + EPOCH_BYTES * epochs)


def worker_bytes(blueprint: Blueprint, size: Size, lanes: int = 1) -> float:
    features = 3 * 4 * math.prod(blueprint.table.shape) * blueprint.table.rows
    lane = size.activation_bytes * blueprint.held_trials + size.parameters * PARAMETER_BYTES
    lane += STATE_BYTES * (_own_parameters(size) - size.parameters)
    return RUNTIME_BYTES + features + lanes * lane


def _accelerator_trial_bytes(blueprint: Blueprint, size: Size, conv: str) -> float:
    plain = size.accelerator_bytes or 4 * math.prod(blueprint.table.shape)
    return plain + PATCH_SHARES.get(conv, 0) * size.patch_bytes


def accelerator_step_seconds(blueprint: Blueprint, size: Size, lanes: int) -> float:
    """One step of all lanes. It is an estimate from compiled programs, and was never held to a real device."""
    moved = PASSES * lanes * blueprint.batch * _accelerator_trial_bytes(blueprint, size, "patches")
    return LAUNCH_SECONDS + moved / BYTES_PER_SECOND


def accelerator_bytes(blueprint: Blueprint, size: Size, conv: str, lanes: int) -> float:
    """What a unit's programs, state and features take of one accelerator's memory."""
    table = blueprint.table
    activations = _accelerator_trial_bytes(blueprint, size, conv) * blueprint.held_trials
    lane = activations + ACCELERATOR_STATE_BYTES * _own_parameters(size)
    return WORKSPACE_BYTES + 4 * math.prod(table.shape) * table.rows + lanes * lane


def fitting_lanes(blueprint: Blueprint, size: Size, conv: str, free_bytes: float) -> int:
    """The most lanes that an accelerator should have room for, and at least one."""
    fixed, with_one = (accelerator_bytes(blueprint, size, conv, lanes) for lanes in (0, 1))
    return max(int((free_bytes / MEMORY_MARGIN - fixed) // (with_one - fixed)), 1)
