"""Many jobs in one program: lanes are vmapped within a device and spread over devices by `jax.shard_map`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mijax.engine import statistics
from mijax.engine.blueprint import Blueprint, Kernels, Layout
from mijax.engine.compiling import compiled
from mijax.engine.lane_job import State
from mijax.ops.native import calls

if TYPE_CHECKING:
    from mijax.engine.step import Learner

LANES, EVERYWHERE = PartitionSpec("lane"), PartitionSpec()
# A longer epoch is cut into equal scans, so that a job can be saved soon after it is asked to stop.
LONGEST_SCAN, LONGEST_IMAGE_SCAN = 128, 16


def over_lanes(function: Callable[..., Any], mesh: Mesh, width: int) -> Callable[..., Any]:
    """Lifts function(feature_table, *one lane's arguments) to a leading lane axis. Lanes never communicate."""

    def on_device(feature_table: jax.Array, *arguments: Any) -> Any:
        if width > 1:
            return jax.vmap(functools.partial(function, feature_table))(*arguments)
        # vmap would add a batch axis to every GEMM and mask every update.
        return jax.tree.map(lambda x: x[None], function(feature_table, *jax.tree.map(lambda x: x[0], arguments)))

    def sharded(feature_table: jax.Array, *arguments: Any) -> Any:
        specs = (EVERYWHERE, *[LANES] * len(arguments))
        return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=LANES, check_vma=False)(
            feature_table, *arguments
        )

    return sharded


def _keep_best(_feature_table: jax.Array, best: State, weights: State, improved: jax.Array) -> State:
    return jax.tree.map(lambda new, old: jnp.where(improved, new, old), weights, best)


def _spread(lanes: int, state: State) -> State:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), state)


def _replace(states: State, lane: jax.Array, state: State) -> State:
    return jax.tree.map(lambda stacked, x: jax.lax.dynamic_update_index_in_dim(stacked, x, lane, 0), states, state)


def _select(states: State, lane: jax.Array) -> State:
    return jax.tree.map(lambda stacked: jax.lax.dynamic_index_in_dim(stacked, lane, keepdims=False), states)


def _steps_per_call(blueprint: Blueprint, layout: Layout, on_cpu: bool) -> int:
    if on_cpu and Kernels.STOCK_CONVOLUTIONS in blueprint.architecture.kernels:
        return 1
    longest = LONGEST_IMAGE_SCAN if blueprint.table.render else LONGEST_SCAN
    calls = -(-blueprint.epoch_steps // longest) if layout.scanned else 1
    return -(-blueprint.epoch_steps // calls)


class Lanes:
    """The device side of training: every lane's state, the features, and the programs that work on them."""

    def __init__(
        self, blueprint: Blueprint, layout: Layout, cached: bool = True, devices: list[Any] | None = None
    ) -> None:
        """`devices` default to this process's. They may be ones that XLA only knows how to compile for."""
        self.blueprint, self.layout, self._cached = blueprint, layout, cached
        self.devices = (devices or jax.local_devices())[: layout.devices]
        self.on_cpu = self.devices[0].platform == "cpu"
        if blueprint.architecture.is_native_under(layout.conv):
            calls.registered()  # A cached program is loaded without being traced, so nothing else would do this.
        self.steps = _steps_per_call(blueprint, layout, self.on_cpu)
        self._on_host = self.on_cpu and layout.lanes == 1  # the state then needs no program to be moved
        # A CPU is fastest while activations fit its cache. Elsewhere, evaluation must need no more room than training.
        self.evaluation_batch = 32 if self.on_cpu and not blueprint.table.render else blueprint.held_trials
        self.mesh = Mesh(np.array(self.devices), ("lane",))
        self._by_lane, self._everywhere = NamedSharding(self.mesh, LANES), NamedSharding(self.mesh, EVERYWHERE)
        stored = [(blueprint.table.rows, *blueprint.table.shape)[axis] for axis in blueprint.table.stored_axes]
        self._features = np.zeros((layout.cells, *stored), np.float32)
        self.table_shape = jax.ShapeDtypeStruct((layout.cells * stored[0], *stored[1:]), np.float32)
        self._feature_table: jax.Array | None = None
        self._programs: dict[str, Any] = {}
        self._state: State = {}

    @functools.cached_property
    def learner(self) -> "Learner":
        from mijax.engine.step import Learner

        return Learner(self.blueprint, self.layout.conv, self.layout.scanned)

    @property
    def feature_table(self) -> jax.Array:
        if self._feature_table is None:
            self._feature_table = jax.device_put(np.concatenate(self._features), self._everywhere)
        return self._feature_table

    def set_features(self, slot: int, features: np.ndarray) -> None:
        """Puts one cell's features (trial, *feature) at rows `slot × rows` onwards."""
        self._features[slot] = features.transpose(self.blueprint.table.stored_axes)
        self._feature_table = None

    def features(self, rows: np.ndarray) -> np.ndarray:
        """These rows of the table, from the host's copy."""
        stored = self._features.reshape(-1, *self._features.shape[2:])
        return stored[rows].transpose(np.argsort(self.blueprint.table.stored_axes))

    def fresh_state(self, slot: int, training: np.ndarray, key: np.ndarray) -> State:
        """One lane's initial state, on the first device. Scaling is fitted to the `training` rows."""
        chosen = np.zeros(self.blueprint.table.rows, bool)
        chosen[training] = True
        arguments = (self.feature_table.addressable_data(0), np.int32(slot * self.blueprint.table.rows), chosen, key)
        start = self._program("start", lambda: jax.jit(self.learner.start).lower(*arguments), self.devices[:1])
        return start(*arguments)

    def write(self, lane: int, state: State) -> None:
        """Replaces one lane's state in place. Lanes that never had one get a copy, and idle on it."""
        if self._on_host:
            self._state = {}  # Freeing the old state first makes room for a large network.
            stacked = jax.tree.map(lambda x: np.asarray(x)[None], state)
            self._state = jax.device_put(stacked, self._by_lane, may_alias=False)
            return
        state = jax.device_put(state, self._everywhere)
        if self._state:
            self._state = self._move("replace", _replace, self._by_lane, self._state, np.int32(lane), state)
        else:
            self._state = self._move("spread", functools.partial(_spread, self.layout.lanes), self._by_lane, state)

    def read(self, lane: int) -> State:
        """A copy of one lane's state, on the host."""
        if self._on_host:
            return jax.tree.map(lambda x: np.array(x)[0], self._state)
        return jax.device_get(self._move("select", _select, self._everywhere, self._state, np.int32(lane)))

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
        return work

    def train(self, work: dict[str, Any]) -> np.ndarray:
        """Runs every lane's steps in one call. Returns loss and accuracy, (lane, step, 2)."""
        self._state, scores = self._call("train", lambda: self.learner.train, self._state, work, donate=True)
        return np.asarray(scores)

    def keep_best(self, improved: np.ndarray) -> None:
        best, weights = self._state["best"], self._state["weights"]
        self._state["best"] = self._call("keep", lambda: _keep_best, best, weights, improved, donate=True)

    def probabilities(self, which: str, rows: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """For each given lane, (row, class) under its `weights` or its `best`."""
        batch = self.evaluation_batch
        chunks = -(-max(len(wanted) for wanted in rows.values()) // batch)
        padded = np.zeros((self.layout.lanes, chunks * batch), np.int32)
        for lane, wanted in rows.items():
            padded[lane, : len(wanted)] = wanted
        fixed = (self._state[which], self._state["scaling"])
        parts = [self._call("evaluate", lambda: self.learner.evaluate, *fixed, x) for x in np.split(padded, chunks, 1)]
        stacked = np.concatenate(jax.device_get(parts), 1)
        return {lane: stacked[lane, : len(wanted)] for lane, wanted in rows.items()}

    def renew_statistics(self, batches: dict[int, np.ndarray]) -> None:
        """Replaces each given lane's batch statistics by those of its rows (step, batch)."""
        padded = np.zeros((max(map(len, batches.values())), self.layout.lanes, self.blueprint.batch), np.int32)
        for lane, rows in batches.items():
            padded[: len(rows), lane] = rows
        weights, scaling = self._state["weights"], self._state["scaling"]
        parts = [self._call("statistics", lambda: self.learner.statistics, weights, scaling, rows) for rows in padded]
        by_batch = jax.tree.map(lambda *x: np.stack(x, 1), *jax.device_get(parts))
        renewed = {name: np.array(weights[name]) for name in by_batch}
        for lane, rows in batches.items():
            for name, x in statistics.pooled({name: x[lane, : len(rows)] for name, x in by_batch.items()}).items():
                renewed[name][lane] = x
        self._state["weights"] = weights | jax.device_put(renewed, self._by_lane, may_alias=False)

    def lowered(self, function: Callable[..., Any], *arguments: Any, donate: bool = False) -> Any:
        """function(feature_table, *arguments) for all lanes, ready to compile. `donate` reuses the first argument."""
        program = jax.jit(
            over_lanes(function, self.mesh, self.layout.width),
            in_shardings=(self._everywhere, *[self._by_lane] * len(arguments)),
            out_shardings=self._by_lane,
            donate_argnums=(1,) if donate else (),
        )
        return program.lower(self.table_shape, *arguments)

    def _call(
        self, name: str, function: Callable[[], Callable[..., Any]], *arguments: Any, donate: bool = False
    ) -> Any:
        program = self._program(name, lambda: self.lowered(function(), *arguments, donate=donate), self.devices)
        return program(self.feature_table, *arguments)

    def _move(self, name: str, function: Callable[..., State], result: NamedSharding, *arguments: Any) -> State:
        def lower() -> Any:
            donated = (0,) if function is _replace else ()
            return jax.jit(function, out_shardings=result, donate_argnums=donated).lower(*arguments)

        return self._program(name, lower, self.devices)(*arguments)

    def _program(self, name: str, lower: Callable[[], Any], devices: list) -> Any:
        if name not in self._programs:
            self._programs[name] = compiled([name, self.blueprint, self.layout], lower, devices, self._cached)
        return self._programs[name]
