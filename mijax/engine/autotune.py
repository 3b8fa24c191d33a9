"""Measures training speed, and picks lane width and lowering by it."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable

import jax
import numpy as np

from mijax.engine.blueprint import Blueprint, Layout
from mijax.engine.cache_keys import cache_path
from mijax.engine.lanes import Lanes
from mijax.files import write_json
from mijax.ops.tuning import PORTABLE_LOWERINGS

WIDTHS = (1, 4, 16, 64)
WORTHWHILE_GAIN = 1.1


def out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def warmed_up(lanes: Lanes, examples: tuple[np.ndarray, np.ndarray] | None = None) -> Callable[[float], float]:
    """Compiles the step. Returns a function that trains for about so many seconds and gives trials/s.

    Without `examples`, features and labels, it trains on noise. That suits every lowering but the native one.
    """
    blueprint, rng = lanes.blueprint, np.random.default_rng(0)
    features, labels = examples or (
        rng.standard_normal((blueprint.trials, *blueprint.shape), np.float32),
        rng.integers(0, blueprint.classes, blueprint.trials),
    )
    lanes.set_features(0, features)
    lanes.write({0: lanes.fresh_state(0, np.arange(blueprint.trials), np.ones(2, np.uint32))})
    work = lanes.blank_work()
    work["rate"][:], work["count"][:] = 1e-3, 1
    lanes.train(work)

    def measure(seconds: float) -> float:
        started, steps, count = time.perf_counter(), 0, 1
        while not steps or time.perf_counter() - started < seconds:
            work["rows"][:] = rng.integers(0, blueprint.trials, work["rows"].shape)
            work["labels"][:] = labels[work["rows"]]
            work["count"][:], work["first_step"][:] = count, steps
            lanes.train(work)
            steps += count
            count = int(np.clip(steps * seconds / 4 / (time.perf_counter() - started), 1, lanes.steps))
        return steps * blueprint.batch * lanes.layout.lanes / (time.perf_counter() - started)

    return measure


def trials_per_second(blueprint: Blueprint, layout: Layout, cached: bool) -> float:
    try:
        return warmed_up(Lanes(blueprint, layout, cached))(0.3)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not out_of_memory(error):
            raise
        return 0.0


def choose_layout(
    blueprint: Blueprint, devices: int, jobs: int, width: int | None, conv: str | None, cached: bool = True
) -> Layout:
    """The fastest layout for `jobs` jobs, keeping a given `width` or `conv`. One device is measured."""
    enough = -(-jobs // devices)
    widths = [width] if width else sorted({min(candidate, enough) for candidate in WIDTHS})
    convs = [conv] if conv else ["lax"] if blueprint.stock_convs else list(PORTABLE_LOWERINGS)
    if blueprint.solve is not None or len(widths) == len(convs) == 1:
        return Layout(devices, widths[-1], convs[0])
    path = cache_path(f"layout {blueprint} {widths} {convs} {jax.local_devices()[0].device_kind}", ".json")
    with contextlib.suppress(OSError, ValueError, TypeError):
        if path and cached:
            return Layout(devices, **json.loads(path.read_text()))

    narrowest = {Layout(1, widths[0], name): 0.0 for name in convs}
    speeds = {layout: trials_per_second(blueprint, layout, cached) for layout in narrowest}
    best = max(speeds, key=speeds.__getitem__)
    for wider in (dataclasses.replace(best, width=candidate) for candidate in widths[1:]):
        speeds[wider] = trials_per_second(blueprint, wider, cached)
        if speeds[wider] <= WORTHWHILE_GAIN * speeds[best]:
            break
        best = wider
    if path and cached:
        with contextlib.suppress(OSError):
            write_json(path, {"width": best.width, "conv": best.conv})
    return dataclasses.replace(best, devices=devices)
