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
from mijax.engine.blueprint import LANE_WIDTHS, Blueprint, Layout
from mijax.engine.cache_keys import cache_path
from mijax.engine.lanes import Lanes
from mijax.engine.layouts import WORTHWHILE_GAIN, lowerings_of, narrowest_good
from mijax.errors import RunError
from mijax.files import out_of_space, write_json
from mijax.keys import key_of
from mijax.machine import cpu_fact

MEASURED_STEPS = 8
SIZE_STEP = 4  # A choice holds for batches and tables that are within about this factor of the measured ones.


def device_model() -> str:
    device = jax.local_devices()[0]
    return cpu_fact("model name") if device.platform == "cpu" else device.device_kind


def out_of_memory(error: BaseException) -> bool:
    """JAX raises it as its runtime error, or as a ValueError. Orbax calls a full disk exhausted too."""
    named = ("RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()) and not out_of_space(error)
    return isinstance(error, MemoryError) or (named and isinstance(error, RuntimeError | ValueError))


def cause_of(error: Exception) -> str:
    """One line on why a layout failed."""
    return "Out of memory" if out_of_memory(error) else f"{type(error).__name__}: {error}".splitlines()[0][:300]


def start_alike(lanes: Lanes, features: np.ndarray) -> None:
    """Gives new lanes all the same fresh state, which does not depend on the device."""
    lanes.set_features(0, features)
    lanes.write(0, lanes.fresh_state(0, np.arange(len(features)), np.ones(2, np.uint32)))


def warmed_up(lanes: Lanes, examples: tuple[np.ndarray, np.ndarray] | None = None) -> Callable[[float], float]:
    """Compiles the step. Returns a function that trains for about so many seconds and gives trials/s.

    Without `examples`, features and labels, it trains on noise. That suits every lowering but the native one.
    """
    blueprint, rng = lanes.blueprint, np.random.default_rng(0)
    features, labels = examples or (
        rng.standard_normal((blueprint.table.rows, *blueprint.table.shape), np.float32),
        rng.integers(0, blueprint.classes, blueprint.table.rows),
    )
    start_alike(lanes, features)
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


class Tuner:
    """Finds the lane width and the lowering of one device, keeping a given `width` or `conv`.

    Each trial of a layout compiles a program, so a method is measured once for all its shapes of a similar size.
    """

    def __init__(self, width: int | None, conv: str | None, tell: Callable[[str], object] = lambda text: None) -> None:
        self._width, self._conv, self._tell = width, conv, tell
        self._found: dict[str, Layout] = {}

    def layout(self, blueprint: Blueprint, most_lanes: int, fitting: Callable[[str], int] | None = None) -> Layout:
        """`most_lanes` is the most that any shape of the method could fill.

        `fitting` takes a lowering, and gives the most lanes that the device should have room for with this shape.
        """
        convs = lowerings_of(blueprint.architecture.kernels, self._conv)
        limits = {conv: self._width or min(most_lanes, fitting(conv) if fitting else most_lanes) for conv in convs}
        rounds = [
            [Layout(1, self._width or min(width, limits[conv]), conv, scanned=True) for conv in convs]
            for width in reversed(LANE_WIDTHS)
        ]
        if blueprint.architecture.solve is not None or len({x for layouts in rounds for x in layouts}) == 1:
            return Layout(1, self._width or 1, convs[0], scanned=True)
        sizes = blueprint.batch * math.prod(blueprint.table.input_shape), blueprint.table.rows
        rough_sizes = [round(math.log(n, SIZE_STEP)) for n in sizes]
        method = blueprint.architecture.name, blueprint.learning.precision, rough_sizes
        widest = self._width, min(most_lanes, LANE_WIDTHS[-1])
        name = key_of(["layout", method, widest, convs, jax.local_devices()[0].device_kind])
        if name not in self._found:
            self._found[name] = _remembered(name, lambda: self._measured(blueprint, rounds))
        found = self._found[name]  # It may have been measured on a somewhat smaller shape.
        return dataclasses.replace(found, width=min(found.width, limits[found.conv]))

    def _measured(self, blueprint: Blueprint, rounds: list[list[Layout]]) -> tuple[Layout, bool]:
        """The narrowest layout that is about as fast as any, and whether all that were tried worked.

        The rounds run from wide to narrow. Lanes change what a convolution compiles to, so each has every lowering.
        """
        name = blueprint.architecture.name
        speeds: dict[Layout, float] = {}
        failures: dict[Layout, str] = {}
        for layouts in rounds:
            for layout in [x for x in layouts if x not in speeds and x not in failures]:
                try:
                    speeds[layout] = trials_per_second(blueprint, layout)
                except Exception as error:
                    failures[layout] = cause = cause_of(error)
                    self._tell(f"{name} skips --conv {layout.conv} at a lane width of {layout.width}. {cause}")
            worked = [speeds[layout] for layout in layouts if layout in speeds]
            if len(worked) == len(layouts) and WORTHWHILE_GAIN * max(worked) < max(speeds.values()):
                break
        if not speeds:
            causes = {layout.conv: cause for layout, cause in failures.items()}
            raise RunError(
                f"{name} runs on this device in none of the layouts that were tried "
                f"({'; '.join(f'{conv}: {cause}' for conv, cause in causes.items())}). If memory is short, use a "
                "smaller --lane-width or --batch-sizes."
            )
        return narrowest_good(speeds), not failures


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
