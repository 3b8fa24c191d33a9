"""How the lanes' arrays lie on the devices, and how a function of one lane becomes a program for all.

Every lane has arrays of its own. So a job is put into a lane, read out, or remembered at its best epoch by a plain
transfer or by keeping a reference, and none of that needs a program.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mijax.engine.lane_job import State

LANES, EVERYWHERE = PartitionSpec("lane"), PartitionSpec()
Held = dict[str, Any]  # Groups of one lane's state, such as its `weights`, as they lie on its device.
Shapes = Mapping[str, Mapping[str, tuple[Sequence[int], str]]]  # The shape and the type of each array of each group.
# It takes the table of features, a lane's state and its inputs. It gives the groups that it has changed, and outputs.
LaneFunction = Callable[[jax.Array, State, Any], tuple[State, Any]]


class Alone:
    """A single lane on a CPU. Training updates its arrays in place, since a large network has no room for a copy."""

    def __init__(self, device: Any) -> None:
        self.everywhere = device

    def placed(self, lane: int, state: State) -> Held:
        return jax.device_put(jax.tree.map(np.asarray, state), self.everywhere, may_alias=False)

    def fetched(self, held: Held) -> State:
        return jax.tree.map(np.array, held)

    def lasting(self, held: Held) -> Held:
        """The same arrays, safe from further training."""
        return self.placed(0, held)

    def jitted(self, function: LaneFunction, lanes: Mapping[int, Held], trains: bool) -> tuple[Any, Any]:
        """The program, and an example of the state that it takes."""

        def lifted(table: jax.Array, state: State, inputs: Any) -> tuple[State, Any]:
            changed, outputs = function(table, state, jax.tree.map(lambda x: x[0], inputs))
            return changed, jax.tree.map(lambda x: x[None], outputs)

        return jax.jit(lifted, donate_argnums=(1,) if trains else ()), lanes[0]

    def called(self, program: Any, table: jax.Array, lanes: Mapping[int, Held], inputs: Any) -> tuple[list[Held], Any]:
        changed, outputs = program(table, lanes[0], inputs)
        return [changed], outputs


class SideBySide:
    """Lanes that are vmapped within a device and spread over devices by `jax.shard_map`. They never communicate.

    A group's arrays of one type are joined into one vector, since a call pays for each of its arguments. No program
    changes them in place, so the host may still read an epoch's state while the device works on the next.
    """

    def __init__(self, devices: Sequence[Any], width: int, shapes: Callable[[], Shapes]) -> None:
        self._devices, self._width, self.shapes = devices, width, functools.cache(shapes)
        self._mesh = Mesh(np.array(devices), ("lane",))
        self._by_lane, self.everywhere = NamedSharding(self._mesh, LANES), NamedSharding(self._mesh, EVERYWHERE)

    def placed(self, lane: int, state: State) -> Held:
        vectors = self._joined(jax.tree.map(lambda x: np.asarray(x)[None], state), np)
        return jax.device_put(vectors, self._devices[lane // self._width])

    def fetched(self, held: Held) -> State:
        return jax.tree.map(lambda x: x[0], self._parted(jax.device_get(held)))

    def lasting(self, held: Held) -> Held:
        return held

    def jitted(self, function: LaneFunction, lanes: Mapping[int, Held], trains: bool) -> tuple[Any, Any]:
        def on_device(table: jax.Array, own: list[Held], inputs: Any) -> tuple[list[Held], Any]:
            # The barriers keep XLA from fusing the copies of all lanes into whatever reads or writes the state.
            state = self._parted(jax.lax.optimization_barrier(jax.tree.map(lambda *x: jnp.concatenate(x), *own)))
            if self._width > 1:
                changed, outputs = jax.vmap(functools.partial(function, table))(state, inputs)
            else:  # vmap would add a batch axis to every matrix product, and mask every update.
                one = function(table, *jax.tree.map(lambda x: x[0], (state, inputs)))
                changed, outputs = jax.tree.map(lambda x: x[None], one)
            vectors = jax.lax.optimization_barrier(self._joined(changed, jnp))
            return [jax.tree.map(lambda x, n=n: x[n : n + 1], vectors) for n in range(self._width)], outputs

        specs, shardings = (EVERYWHERE, LANES, LANES), (self.everywhere, self._by_lane, self._by_lane)
        sharded = jax.shard_map(on_device, mesh=self._mesh, in_specs=specs, out_specs=LANES, check_vma=False)
        one = {group: self._vectors(group, len(self._devices), jax.ShapeDtypeStruct) for group in _groups(lanes)}
        program = jax.jit(sharded, in_shardings=shardings, out_shardings=self._by_lane)
        return program, [one] * self._width

    def called(self, program: Any, table: jax.Array, lanes: Mapping[int, Held], inputs: Any) -> tuple[list[Held], Any]:
        """Lanes that are not given idle on zeros."""
        idle = [{group: own[group] for group in _groups(lanes)} for own in self._zeros]
        every = [lanes.get(lane) or idle[lane // self._width] for lane in range(len(self._devices) * self._width)]
        if len(self._devices) == 1:
            return program(table, every, inputs)

        def across_devices(*parts: jax.Array) -> jax.Array:
            return jax.make_array_from_single_device_arrays((len(parts), parts[0].shape[1]), self._by_lane, list(parts))

        joined = [jax.tree.map(across_devices, *every[n :: self._width]) for n in range(self._width)]
        changed, outputs = program(table, joined, inputs)
        numbers = range(len(self._devices))
        return [jax.tree.map(lambda x, n=n: x.addressable_data(n), own) for n in numbers for own in changed], outputs

    def blank(self, lane: int) -> Held:
        return self._zeros[lane // self._width]

    @functools.cached_property
    def _zeros(self) -> list[Held]:
        zeros = {group: self._vectors(group, 1, np.zeros) for group in self.shapes()}
        return [jax.device_put(zeros, device) for device in self._devices]

    def _vectors(self, group: str, count: int, make: Callable[..., Any]) -> dict[str, Any]:
        sizes: dict[str, int] = {}
        for shape, kind in self.shapes()[group].values():
            sizes[kind] = sizes.get(kind, 0) + math.prod(shape)
        return {kind: make((count, size), jnp.dtype(kind)) for kind, size in sizes.items()}

    def _joined(self, state: State, library: Any) -> Held:
        """Arrays (lane, …) → vectors (lane, value). The `library` is NumPy on the host, and JAX's within a program."""
        vectors: Held = {}
        for group, arrays in state.items():
            parts: dict[str, list] = {}
            for name, (shape, kind) in self.shapes()[group].items():
                parts.setdefault(kind, []).append(arrays[name].reshape(len(arrays[name]), math.prod(shape)))
            vectors[group] = {kind: library.concatenate(own, 1, dtype=jnp.dtype(kind)) for kind, own in parts.items()}
        return vectors

    def _parted(self, vectors: Held) -> State:
        state: State = {group: {} for group in vectors}
        for group, own in vectors.items():
            ends = dict.fromkeys(own, 0)
            for name, (shape, kind) in self.shapes()[group].items():
                start, ends[kind] = ends[kind], ends[kind] + math.prod(shape)
                state[group][name] = own[kind][:, start : ends[kind]].reshape(len(own[kind]), *shape)
        return state


def _groups(lanes: Mapping[int, Held]) -> list[str]:
    return list(next(iter(lanes.values())))
