"""The device side of training: every lane's state, the features, and the programs that work on them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mijax.engine import statistics
from mijax.engine.blueprint import Blueprint, Kernels, Layout
from mijax.engine.cache_keys import remembered
from mijax.engine.compiling import compiled, tracing
from mijax.engine.lane_job import State
from mijax.engine.placement import Alone, Held, Shapes, SideBySide
from mijax.timekeeping import clock

if TYPE_CHECKING:
    from mijax.engine.step import Learner

# A longer epoch is cut into equal scans, so that a job can be saved soon after it is asked to stop.
LONGEST_SCAN, LONGEST_IMAGE_SCAN = 128, 16
LONGEST_LOOP = 256  # A loop ends after as many steps as it is told, so one program serves epochs of any length.
GROUPS, MODEL = ("weights", "optimizer", "scaling"), ("weights", "scaling")
Later = Callable[[], dict[int, np.ndarray]]  # It waits for the device, and gives each lane's result.


def _steps_per_call(blueprint: Blueprint, layout: Layout, on_cpu: bool) -> int:
    if blueprint.epoch_steps == 1 or (on_cpu and blueprint.architecture.kernels.call_stock_convolutions(layout.conv)):
        return 1
    if not layout.scanned:
        return LONGEST_LOOP
    calls = -(-blueprint.epoch_steps // (LONGEST_IMAGE_SCAN if blueprint.table.render else LONGEST_SCAN))
    return -(-blueprint.epoch_steps // calls)


def _copy_transposed(source: np.ndarray, axes: tuple[int, ...], target: np.ndarray) -> None:
    if (
        axes[-1] == source.ndim - 1 and source.shape[-1] == 2
    ):  # NumPy is slow over so short an axis, so pairs go as one.
        source, target = np.ascontiguousarray(source, np.float32).view(np.int64), target.view(np.int64)
    target[...] = source.transpose(axes)


class Lanes:
    """The lanes of one shape on this process's devices.

    Attributes:
        steps: The most steps that one call takes.
        held: The latest arrays of each lane that has had a job. The device may still be computing them.
    """

    def __init__(
        self, blueprint: Blueprint, layout: Layout, cached: bool = True, devices: list[Any] | None = None
    ) -> None:
        """`devices` default to this process's. They may be ones that XLA only knows how to compile for."""
        self.blueprint, self.layout, self._cached = blueprint, layout, cached
        self.devices = (devices or jax.local_devices())[: layout.devices]
        on_cpu = self.devices[0].platform == "cpu"
        self.steps = _steps_per_call(blueprint, layout, on_cpu)
        self._shape = dataclasses.replace(blueprint, epoch_steps=self.steps)
        # A CPU is fastest while activations fit its cache. Elsewhere, evaluation must need no more room than training.
        # The waveform layers fill their vectors with trials, and so want a whole batch.
        whole = blueprint.table.render or Kernels.WAVEFORM_LAYERS in blueprint.architecture.kernels
        small = on_cpu and not layout.scanned and not whole
        self.evaluation_batch = 32 if small else blueprint.held_trials
        self.placement: Alone | SideBySide = (
            SideBySide(self.devices, layout.width, functools.partial(_state_shapes, blueprint, layout.conv, cached))
            if layout.scanned or layout.lanes > 1
            else Alone(self.devices[0])
        )
        stored = [(blueprint.table.rows, *blueprint.table.shape)[axis] for axis in blueprint.table.stored_axes]
        self._features = [np.zeros((blueprint.table.rows, *blueprint.table.shape), np.float32)] * layout.cells
        self.table_shape = jax.ShapeDtypeStruct((layout.cells * stored[0], *stored[1:]), np.float32)
        self._feature_table: jax.Array | None = None
        self._programs: dict[str, Any] = {}
        self._starting: dict[int, np.ndarray] = {}
        self.held: dict[int, Held] = {}

    @functools.cached_property
    def learner(self) -> "Learner":
        from mijax.engine.step import Learner

        return Learner(self.blueprint, self.layout.conv, self.layout.scanned)

    @property
    def feature_table(self) -> jax.Array:
        if self._feature_table is None:
            with clock.doing("features"):
                table = np.empty(self.table_shape.shape, np.float32)
                for part, features in zip(np.split(table, len(self._features)), self._features, strict=True):
                    _copy_transposed(features, self.blueprint.table.stored_axes, part)
                self._feature_table = jax.device_put(table, self.placement.everywhere)
        return self._feature_table

    def set_features(self, slot: int, features: np.ndarray) -> None:
        """Puts one cell's features (trial, *feature) at rows `slot × rows` onwards."""
        self._features[slot], self._feature_table = features, None

    def features(self, slot: int) -> np.ndarray:
        return self._features[slot]

    def fresh_state(self, slot: int, training: np.ndarray, key: np.ndarray) -> State:
        """One lane's initial state, on the first device. Scaling is fitted to the `training` rows."""
        chosen = np.zeros(self.blueprint.table.rows, bool)
        chosen[training] = True
        arguments = (self.feature_table.addressable_data(0), np.int32(slot * self.blueprint.table.rows), chosen, key)
        start = self._program("start", lambda: jax.jit(self.learner.start).lower(*arguments), self.devices[:1])
        return start(*arguments)

    def start(self, lane: int, slot: int, training: np.ndarray, key: np.ndarray) -> None:
        """Gives a lane a `fresh_state`. A scan makes it by itself, from its work's key, which saves a program."""
        if isinstance(self.placement, SideBySide) and self.layout.scanned:
            self.held[lane] = self.placement.blank(lane)
            self._starting[lane] = training + slot * self.blueprint.table.rows
        else:
            self.write(lane, self.fresh_state(slot, training, key))

    def write(self, lane: int, state: State) -> None:
        self.held.pop(lane, None)  # Freeing the old state first makes room for a large network.
        self.held[lane] = self.placement.placed(lane, {group: state[group] for group in GROUPS})

    def read(self, lane: int) -> State:
        """A copy of one lane's state, on the host."""
        return self.placement.fetched(self.held[lane])

    def blank_work(self) -> dict[str, Any]:
        """The argument of `train` with every lane idle."""
        lanes, batches = self.layout.lanes, (self.steps, self.blueprint.batch)
        work: dict[str, Any] = {
            "rows": np.zeros((lanes, *batches), np.int32),
            "labels": np.zeros((lanes, *batches), np.int32),
            "count": np.zeros(lanes, np.int32),
            "first_step": np.zeros(lanes, np.int32),
            "all_steps": np.zeros(lanes, np.int32),
            "key": np.zeros((lanes, 2), np.uint32),
            "rate": np.zeros(lanes, np.float32),
            "weight_decay": np.zeros(lanes, np.float32),
            "head_factor": np.ones(lanes, np.float32),
            "class_weights": np.ones((lanes, self.blueprint.classes), np.float32),
        }
        if "recombine" in self.blueprint.learning.augmentations:
            bounds = np.tile(np.arange(self.blueprint.classes + 1, dtype=np.int32), (lanes, 1))
            work["donors"] = {"rows": np.zeros((lanes, self.blueprint.table.rows), np.int32), "bounds": bounds}
        if self.layout.scanned:
            work |= {"fresh": np.zeros(lanes, bool), "training": np.zeros((lanes, self.table_shape.shape[0]), bool)}
        return work

    def launch(self, work: dict[str, Any]) -> jax.Array:
        """Starts every lane's steps, and returns at once. It gives their losses and accuracies, (lane, step, 2)."""
        if starting := self._starting:
            self._starting, work = {}, work | {name: work[name].copy() for name in ("fresh", "training")}
            for lane, rows in starting.items():
                work["fresh"][lane] = work["training"][lane, rows] = True
        trained, scores = self._call("train", self.feature_table, self.held, work)
        self.held = {lane: trained[lane] for lane in self.held}
        return scores

    def train(self, work: dict[str, Any]) -> np.ndarray:
        """As `launch`, but it waits for the steps."""
        return np.asarray(self.launch(work))

    def probabilities(self, table: jax.Array, models: Mapping[int, Held], rows: Mapping[int, np.ndarray]) -> Later:
        """For each lane of `rows`, (row, class) under the `weights` and the `scaling` that `models` has for it."""
        batch = self.evaluation_batch
        chunks = -(-max(map(len, rows.values()), default=0) // batch)
        padded = np.zeros((self.layout.lanes, chunks * batch), np.int32)
        for lane, wanted in rows.items():
            padded[lane, : len(wanted)] = wanted
        fixed = {lane: {group: models[lane][group] for group in MODEL} for lane in rows}
        parts = [self._call("evaluate", table, fixed, padded[:, n * batch :][:, :batch])[1] for n in range(chunks)]

        def collected() -> dict[int, np.ndarray]:
            stacked = np.concatenate([np.zeros((len(padded), 0, self.blueprint.classes), np.float32), *parts], 1)
            return {lane: stacked[lane, : len(wanted)] for lane, wanted in rows.items()}

        return collected

    def renew_statistics(self, batches: Mapping[int, np.ndarray]) -> None:
        """Replaces each given lane's batch statistics by those of its rows (step, batch)."""
        padded = np.zeros((max(map(len, batches.values())), self.layout.lanes, self.blueprint.batch), np.int32)
        for lane, rows in batches.items():
            padded[: len(rows), lane] = rows
        fixed = {lane: {group: self.held[lane][group] for group in MODEL} for lane in batches}
        parts = [self._call("statistics", self.feature_table, fixed, rows)[1] for rows in padded]
        by_batch = jax.tree.map(lambda *x: np.stack(x, 1), *jax.device_get(parts))
        for lane, rows in batches.items():
            weights = self.placement.fetched({"weights": self.held[lane]["weights"]})["weights"]
            weights |= statistics.pooled({name: x[lane, : len(rows)] for name, x in by_batch.items()})
            self.held[lane] = self.held[lane] | self.placement.placed(lane, {"weights": weights})

    def compile(self) -> dict[str, Any]:
        """The programs of a scanned layout, by their names. They need no job, so they can be compiled ahead."""
        models, architecture = {0: dict.fromkeys(MODEL)}, self.blueprint.architecture
        if not architecture.solve:
            self._lane_program("train", {0: dict.fromkeys(GROUPS)}, self.blank_work())
        if architecture.renews_statistics:
            self._lane_program("statistics", models, np.zeros((self.layout.lanes, self.blueprint.batch), np.int32))
        self._lane_program("evaluate", models, np.zeros((self.layout.lanes, self.evaluation_batch), np.int32))
        return self._programs

    def lowered(self, name: str, lanes: Mapping[int, Held], inputs: Any) -> Any:
        program, arguments = self.jitted(name, lanes, inputs)
        return program.lower(*arguments)

    def jitted(self, name: str, lanes: Mapping[int, Held], inputs: Any) -> tuple[Any, tuple]:
        """The `Learner`'s function of that name for all lanes, and an example of its arguments."""
        function = getattr(self.learner, name)

        def reading(table: jax.Array, state: State, rows: jax.Array) -> tuple[State, Any]:
            return {}, function(table, state["weights"], state["scaling"], rows)

        trains = name == "train"
        program, state = self.placement.jitted(function if trains else reading, lanes, trains)
        return program, (self.table_shape, state, inputs)

    def _call(self, name: str, table: jax.Array, lanes: Mapping[int, Held], inputs: Any) -> tuple[list[Held], Any]:
        changed, outputs = self.placement.called(self._lane_program(name, lanes, inputs), table, lanes, inputs)
        return changed, jax.copy_to_host_async(outputs)

    def _lane_program(self, name: str, lanes: Mapping[int, Held], inputs: Any) -> Any:
        return self._program(name, lambda: self.lowered(name, lanes, inputs), self.devices)

    def _program(self, name: str, lower: Callable[[], Any], devices: list) -> Any:
        if name not in self._programs:
            self._programs[name] = compiled([name, self._shape, self.layout], lower, devices, self._cached)
        return self._programs[name]


def _state_shapes(blueprint: Blueprint, conv: str, cached: bool) -> Shapes:
    """They are kept in the cache, so that a worker whose programs are there need not trace the model."""

    def traced() -> Shapes:
        from mijax.engine.step import Learner

        table = blueprint.table
        features = jax.ShapeDtypeStruct(tuple((1, *table.shape)[axis] for axis in table.stored_axes), np.float32)
        state = jax.eval_shape(Learner(blueprint, conv).start, features, 0, np.ones(1, bool), np.ones(2, np.uint32))
        return {group: {name: (x.shape, x.dtype.name) for name, x in own.items()} for group, own in state.items()}

    with clock.doing("compiling"), tracing:
        return remembered(["state", blueprint], traced) if cached else traced()
