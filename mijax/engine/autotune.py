"""Measures training speed, and picks lane width and lowering by it."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable

import jax
import numpy as np

from mijax import cache
from mijax.engine.blueprint import LANE_WIDTHS, Blueprint, Kernels, Layout
from mijax.engine.cache_keys import cache_path
from mijax.engine.lanes import Lanes
from mijax.files import out_of_space, write_json
from mijax.ops.tuning import PORTABLE_LOWERINGS

WORTHWHILE_GAIN = 1.1
MEASURED_STEPS = 8


def out_of_memory(error: BaseException) -> bool:
    """JAX raises it as its runtime error, or as a ValueError. Orbax calls a full disk exhausted too."""
    named = ("RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()) and not out_of_space(error)
    return isinstance(error, MemoryError) or (named and isinstance(error, RuntimeError | ValueError))


def warmed_up(lanes: Lanes, examples: tuple[np.ndarray, np.ndarray] | None = None) -> Callable[[float], float]:
    """Compiles the step. Returns a function that trains for about so many seconds and gives trials/s.

    Without `examples`, features and labels, it trains on noise. That suits every lowering but the native one.
    """
    blueprint, rng = lanes.blueprint, np.random.default_rng(0)
    features, labels = examples or (
        rng.standard_normal((blueprint.table.rows, *blueprint.table.shape), np.float32),
        rng.integers(0, blueprint.classes, blueprint.table.rows),
    )
    lanes.set_features(0, features)
    lanes.write(0, lanes.fresh_state(0, np.arange(blueprint.table.rows), np.ones(2, np.uint32)))
    work = lanes.blank_work()
    work["rate"][:], work["count"][:] = 1e-3, 1
    lanes.train(work)
    least = lanes.steps if lanes.layout.scanned else 1

    def measure(seconds: float) -> float:
        started, steps, count = time.perf_counter(), 0, least
        while not steps or time.perf_counter() - started < seconds:
            work["rows"][:] = rng.integers(0, blueprint.table.rows, work["rows"].shape)
            work["labels"][:] = labels[work["rows"]]
            work["count"][:], work["first_step"][:] = count, steps
            lanes.train(work)
            steps += count
            count = int(np.clip(steps * seconds / 4 / (time.perf_counter() - started), least, lanes.steps))
        return steps * blueprint.batch * lanes.layout.lanes / (time.perf_counter() - started)

    return measure


def trials_per_second(blueprint: Blueprint, layout: Layout) -> float:
    """0 if it does not fit in memory."""
    brief = dataclasses.replace(blueprint, epoch_steps=min(blueprint.epoch_steps, MEASURED_STEPS))
    try:
        return warmed_up(Lanes(brief, layout))(0.3)
    except Exception as error:
        if not out_of_memory(error):
            raise
        return 0.0


class Tuner:
    """Finds the widest worthwhile lanes and the lowering of one device, keeping a given `width` or `conv`.

    A method is measured once, on the first of its shapes: each trial of a layout compiles a program.
    """

    def __init__(self, width: int | None, conv: str | None) -> None:
        self._width, self._conv = width, conv
        self._found: dict[str, Layout] = {}

    def layout(self, blueprint: Blueprint, most_lanes: int) -> Layout:
        """`most_lanes` is the most that any shape of the method could fill."""
        widths = [self._width] if self._width else sorted({min(width, most_lanes) for width in LANE_WIDTHS})
        stock = Kernels.STOCK_CONVOLUTIONS in blueprint.architecture.kernels
        convs = [self._conv] if self._conv else ["lax"] if stock else list(PORTABLE_LOWERINGS)
        if blueprint.architecture.solve is not None or len(widths) == len(convs) == 1:
            return Layout(1, self._width or 1, convs[0], scanned=True)
        method = (blueprint.architecture.name, blueprint.learning.precision)
        name = f"layout {method} {widths} {convs} {jax.local_devices()[0].device_kind}"
        if name not in self._found:
            self._found[name] = _remembered(name, lambda: _measured(blueprint, widths, convs))
        return self._found[name]


def _remembered(name: str, measure: Callable[[], tuple[Layout, bool]]) -> Layout:
    path = cache_path(name, ".json")
    if path is None:
        return measure()[0]
    with cache.entry(path):  # the workers of a host wait for the first to measure
        with contextlib.suppress(OSError, ValueError, TypeError):
            return Layout(**json.loads(path.read_text()))
        best, all_fitted = measure()
        if all_fitted:  # another program may have held the memory only for a moment
            with contextlib.suppress(OSError):
                write_json(path, dataclasses.asdict(best))
        return best


def _measured(blueprint: Blueprint, widths: list[int], convs: list[str]) -> tuple[Layout, bool]:
    """The fastest layout, and whether all that were tried fitted in memory."""
    narrowest = [Layout(1, widths[0], conv, scanned=True) for conv in convs]
    speeds = {layout: trials_per_second(blueprint, layout) for layout in narrowest}
    best = max(speeds, key=speeds.__getitem__)
    for wider in (dataclasses.replace(best, width=width) for width in widths[1:]):
        speeds[wider] = trials_per_second(blueprint, wider)
        if speeds[wider] <= WORTHWHILE_GAIN * speeds[best]:
            break
        best = wider
    return best, all(speeds.values())
