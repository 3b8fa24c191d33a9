"""Measures training speed, and picks lane width and lowering by it."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mijax.engine.blueprint import LANE_WIDTHS, Blueprint, Kernels, Layout
from mijax.engine.cache_keys import remembered
from mijax.engine.lanes import Lanes
from mijax.engine.layouts import WORTHWHILE_GAIN, even_width, lowerings_of, narrowest_good
from mijax.errors import RunError
from mijax.files import out_of_space
from mijax.keys import key_of
from mijax.machine import cpu_fact
from mijax.timekeeping import clock

MEASURED_STEPS = 8
TUNING_SHARE = 0.1  # Tuning takes at most this share of what the method is expected to train for.
TRIAL_SECONDS = 15.0  # Trying a layout is expected to take this long, until one has been tried.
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


def start_alike(lanes: Lanes, features: np.ndarray) -> dict[str, Any]:
    """Gives all lanes the same fresh state, which does not depend on the device. It returns blank work for them."""
    work = lanes.blank_work()
    work["key"][:] = 1
    lanes.set_features(0, features)
    for lane, key in enumerate(work["key"]):
        lanes.start(lane, 0, np.arange(len(features)), key)
    return work


def warmed_up(lanes: Lanes, examples: tuple[np.ndarray, np.ndarray] | None = None) -> Callable[[float], float]:
    """Compiles the step. Returns a function that trains for about so many seconds and gives trials/s.

    Without `examples`, features and labels, it trains on noise. That suits every lowering but the native one.
    """
    blueprint, rng = lanes.blueprint, np.random.default_rng(0)
    features, labels = examples or (
        rng.standard_normal((blueprint.table.rows, *blueprint.table.shape), np.float32),
        rng.integers(0, blueprint.classes, blueprint.table.rows),
    )
    work = start_alike(lanes, features)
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
    It calls `make_way` before it measures, so that nothing else runs on the device then.
    """

    def __init__(
        self,
        width: int | None,
        conv: str | None,
        tell: Callable[[str], object] = lambda text: None,
        make_way: Callable[[], None] = lambda: None,
    ) -> None:
        self._width, self._conv, self._tell, self._make_way = width, conv, tell, make_way
        self._found: dict[str, Layout] = {}
        self._spent: dict[str, float] = {}

    def layout(
        self,
        blueprint: Blueprint,
        most_lanes: int,
        fitting: Callable[[str], int] | None = None,
        seconds: float = math.inf,
    ) -> Layout:
        """`most_lanes` is the most that any shape of the method could fill, and `seconds` how long all of them train.

        `fitting` takes a lowering, and gives the most lanes that the device should have room for with this shape.
        """
        name, kernels = blueprint.architecture.name, blueprint.architecture.kernels
        convs = lowerings_of(kernels, self._conv)
        if Kernels.STOCK_CONVOLUTIONS in kernels and (self._width or most_lanes) == 1:
            convs.sort(key=lambda conv: conv != "lax")  # With one lane, its convolutions are ordinary ones.
        limits = {conv: self._width or min(most_lanes, fitting(conv) if fitting else most_lanes) for conv in convs}
        rounds = [
            [Layout(1, self._width or even_width(most_lanes, min(width, limits[x])), x, scanned=True) for x in convs]
            for width in reversed(LANE_WIDTHS)
        ]
        if blueprint.architecture.solve is not None or len({x for layouts in rounds for x in layouts}) == 1:
            return Layout(1, self._width or 1, convs[0], scanned=True)
        sizes = blueprint.batch * math.prod(blueprint.table.input_shape), blueprint.table.rows
        method = name, blueprint.learning.precision, [round(math.log(n, SIZE_STEP)) for n in sizes]
        widest = self._width, min(most_lanes, LANE_WIDTHS[-1])
        key = key_of(["layout", method, widest, convs, jax.local_devices()[0].device_kind])
        if key not in self._found:
            budget, started = TUNING_SHARE * seconds - self._spent.get(name, 0), time.perf_counter()

            def is_usable(found: dict[str, Any]) -> bool:
                # Another program may have held the memory only for a moment. A hurried choice gives way only to a much
                # better founded one, since another layout means compiling every shape again.
                return found["all_worked"] and (found["budget"] is None or budget <= 4 * max(found["budget"], 0))

            found = remembered(key, lambda: self._measured(blueprint, rounds, budget), is_usable)
            self._found[key] = Layout(**found["layout"])
            self._spent[name] = self._spent.get(name, 0) + time.perf_counter() - started
        best = self._found[key]  # It may have been measured on a somewhat smaller shape.
        return dataclasses.replace(best, width=min(best.width, limits[best.conv]))

    def _measured(self, blueprint: Blueprint, rounds: list[list[Layout]], budget: float) -> dict[str, Any]:
        """The narrowest `layout` that is about as fast as any, and the `budget` if that ended the trials.

        The rounds run from wide to narrow. Lanes change what a convolution compiles to, so each has every lowering.
        """
        speeds: dict[Layout, float] = {}
        failures: dict[Layout, str] = {}

        def found(best: Layout, hurried: bool) -> dict[str, Any]:
            return {"layout": vars(best), "all_worked": not failures, "budget": budget if hurried else None}

        if budget < 2 * TRIAL_SECONDS:  # One trial alone would tell nothing.
            return found(rounds[0][0], True)
        self._make_way()
        name, deadline, longest = blueprint.architecture.name, time.perf_counter() + budget, 0.0
        for layouts in rounds:
            for layout in [x for x in layouts if x not in speeds and x not in failures]:
                # The next lowering may take longer to compile than any so far.
                if speeds and time.perf_counter() + 2 * longest > deadline:
                    return found(narrowest_good(speeds), True)
                started = time.perf_counter()
                try:
                    with clock.doing("tuning"):
                        speeds[layout] = trials_per_second(blueprint, layout)
                except Exception as error:
                    failures[layout] = cause = cause_of(error)
                    self._tell(f"{name} skips --conv {layout.conv} at a lane width of {layout.width}. {cause}")
                longest = max(longest, time.perf_counter() - started)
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
        return found(narrowest_good(speeds), False)
