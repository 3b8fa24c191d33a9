"""Measures training speed, and picks lane width and lowering by it."""

import contextlib
import dataclasses
import json
import math
import time
from collections.abc import Callable

import jax
import numpy as np

from mijax import cache
from mijax.engine.blueprint import LANE_WIDTHS, Blueprint, Kernels, Layout
from mijax.engine.cache_keys import cache_path
from mijax.engine.lanes import Lanes
from mijax.errors import RunError
from mijax.files import out_of_space, write_json
from mijax.ops.tuning import PORTABLE_LOWERINGS

WORTHWHILE_GAIN = 1.1
MEASURED_STEPS = 8
SIZE_STEP = 4  # A choice holds for batches and tables that are within about this factor of the measured ones.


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
    brief = dataclasses.replace(blueprint, epoch_steps=min(blueprint.epoch_steps, MEASURED_STEPS))
    return warmed_up(Lanes(brief, layout))(0.3)


def _lowerings(kernels: Kernels) -> list[str]:
    """Those that make a difference to such a model."""
    if Kernels.STOCK_CONVOLUTIONS in kernels:
        return ["lax", "patches"]
    return ["patches"] if Kernels.WAVEFORM_LAYERS in kernels else list(PORTABLE_LOWERINGS)


class Tuner:
    """Finds the widest worthwhile lanes and the lowering of one device, keeping a given `width` or `conv`.

    Each trial of a layout compiles a program, so a method is measured once for all its shapes of a similar size.
    """

    def __init__(self, width: int | None, conv: str | None, tell: Callable[[str], object] = lambda text: None) -> None:
        self._width, self._conv, self._tell = width, conv, tell
        self._found: dict[str, Layout] = {}

    def layout(self, blueprint: Blueprint, most_lanes: int) -> Layout:
        """`most_lanes` is the most that any shape of the method could fill."""
        widths = [self._width] if self._width else sorted({min(width, most_lanes) for width in LANE_WIDTHS})
        convs = [self._conv] if self._conv else _lowerings(blueprint.architecture.kernels)
        if blueprint.architecture.solve is not None or len(widths) == len(convs) == 1:
            return Layout(1, self._width or 1, convs[0], scanned=True)
        sizes = blueprint.batch * math.prod(blueprint.table.input_shape), blueprint.table.rows
        method = (
            blueprint.architecture.name,
            blueprint.learning.precision,
            [round(math.log(n, SIZE_STEP)) for n in sizes],
        )
        name = f"layout {method} {widths} {convs} {jax.local_devices()[0].device_kind}"
        if name not in self._found:
            self._found[name] = _remembered(name, lambda: self._measured(blueprint, widths, convs))
        return self._found[name]

    def _measured(self, blueprint: Blueprint, widths: list[int], convs: list[str]) -> tuple[Layout, bool]:
        """The best layout, and whether all that were tried worked.

        Lanes change what a convolution compiles to, so the lowerings are compared anew at every width.
        """
        name, best, best_speed, failures = blueprint.architecture.name, None, 0.0, {}
        for width in widths:
            speeds = {}
            for layout in [Layout(1, width, conv, scanned=True) for conv in convs if conv not in failures]:
                try:
                    speeds[layout] = trials_per_second(blueprint, layout)
                except Exception as error:
                    cause = "Out of memory" if out_of_memory(error) else f"{type(error).__name__}: {error}"
                    failures[layout.conv] = cause = cause.splitlines()[0][:300]
                    self._tell(f"{name} skips --conv {layout.conv} from a lane width of {width} on. {cause}")
            if not speeds or max(speeds.values()) <= WORTHWHILE_GAIN * best_speed:
                break
            best = max(speeds, key=speeds.__getitem__)
            best_speed = speeds[best]
        if best is None:
            raise RunError(
                f"{name} runs on this device in none of the layouts that were tried "
                f"({'; '.join(f'{conv}: {cause}' for conv, cause in failures.items())}). If memory is short, use a "
                "smaller --lane-width or --batch-sizes."
            )
        return best, not failures


def _remembered(name: str, measure: Callable[[], tuple[Layout, bool]]) -> Layout:
    path = cache_path(name, ".json")
    if path is None:
        return measure()[0]
    with cache.entry(path):  # the workers of a host wait for the first to measure
        with contextlib.suppress(OSError, ValueError, TypeError):
            return Layout(**json.loads(path.read_text()))
        best, all_worked = measure()
        if all_worked:  # another program may have held the memory only for a moment
            with contextlib.suppress(OSError):
                write_json(path, dataclasses.asdict(best))
        return best
