"""Arrays whose axes lie in memory in another order than the model sees.

The tuned operations want the batch last. Whatever stands between two of them is done in their order too, so that the
long arrays are never transposed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

Axes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Stored:
    """`array` is the model's array, transposed by `order`."""

    array: Array
    order: Axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the model sees."""
        return tuple(self.array.shape[self.order.index(axis)] for axis in range(len(self.order)))

    @property
    def stored(self) -> "Stored":
        return self

    def in_order(self, order: Sequence[int]) -> Array:
        return self.array.transpose([self.order.index(axis) for axis in order])

    def leading(self, *axes: int) -> "Stored":
        """With these axes first, and the others in the order that they have."""
        order = (*axes, *(axis for axis in self.order if axis not in axes))
        return Stored(self.in_order(order), order)

    def reordered(self, per_axis: Sequence[Any]) -> list[Any]:
        return [per_axis[axis] for axis in self.order]

    def transposed(self, permutation: Sequence[int]) -> "Stored":
        return Stored(self.array, tuple(map(list(permutation).index, self.order)))

    def without(self, axes: Sequence[int], reduced: Array) -> "Stored":
        """`reduced` is this array less those axes."""
        kept = [axis for axis in self.order if axis not in axes]
        return Stored(reduced, tuple(map(sorted(kept).index, kept)))

    def reshaped(self, shape: Sequence[int]) -> "Stored | None":
        """None unless the shapes differ only in axes of length 1."""
        old, new = ([axis for axis, side in enumerate(sides) if side != 1] for sides in (self.shape, shape))
        if [self.shape[axis] for axis in old] != [shape[axis] for axis in new]:
            return None
        long = [new[old.index(axis)] for axis in self.order if axis in old]
        order = (*long[:-1], *(axis for axis in range(len(shape)) if axis not in new), *long[-1:])
        return Stored(self.array.reshape([shape[axis] for axis in order]), order)


def is_rewritten(value: Any) -> bool:
    """Whether the value is `Stored`, or work that is put off and will be."""
    return hasattr(type(value), "stored")


def stored(value: Any) -> Stored:
    return value.stored if is_rewritten(value) else Stored(jnp.asarray(value), tuple(range(jnp.ndim(value))))


def batch_last(value: Any) -> Stored:
    """An array that no tuned operation has touched yet is taken to have its trials along its first axis."""
    return value.stored if is_rewritten(value) else stored(value).leading(*range(1, jnp.ndim(value)))


def as_the_model_sees(value: Any) -> Any:
    return value.stored.in_order(range(len(value.stored.order))) if is_rewritten(value) else value
