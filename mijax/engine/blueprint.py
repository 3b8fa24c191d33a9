"""The static side of training: what decides a compiled program. Whatever is not here may differ between lanes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

LANE_WIDTHS = (1, 4, 16, 64)  # that an accelerator tries
FROZEN = "frozen"  # the variant that trains only a backbone's head


@dataclass(frozen=True)
class Blueprint:
    """Jobs with equal blueprints share their compiled programs."""

    name: str  # with `variant`, identifies `build`, `solve` and `render`
    build: Callable[..., Any] = field(compare=False, repr=False)  # (shape, classes, rngs) → nnx.Module
    shape: tuple[int, ...]  # of one row of the table of features
    classes: int
    trials: int  # rows in one cell's features
    batch: int
    steps: int  # the most in one call
    scaling: str = "zscore"
    shared_axes: tuple[int, ...] = ()
    optimizer: str = "rmsprop"
    precision: str = "f32"
    # Closed-form fit, in place of gradient steps: (scaled features, labels, classes, each trial's weight) → weights.
    solve: Callable[..., dict] | None = field(default=None, compare=False, repr=False)
    # For inputs too large to keep: a batch of the table's rows → the model's inputs, each of `rendered_shape`.
    render: Callable[[Any], Any] | None = field(default=None, compare=False, repr=False)
    rendered_shape: tuple[int, ...] | None = None
    stored_order: tuple[int, ...] = ()  # of a row's axes in the table, for a model that would transpose every batch
    variant: str = ""
    settings: str = ""  # the values of all that are declared to affect the program
    weighted: bool = False  # every class counts alike in the loss and in validation, whatever its size
    smoothing: float = 0.0  # of the labels
    annealed: bool = False  # the rate rises and falls once over the whole training
    stock_convs: bool = False  # the model may call `lax.conv`, which a CPU runs ten times slower inside a loop
    native_ops: bool = False  # the model has operations that the native lowering takes

    @property
    def stored_axes(self) -> tuple[int, ...]:
        """Transposes (row, *feature) to the order of the table."""
        return (0, *(axis + 1 for axis in self.stored_order or range(len(self.shape))))


@dataclass(frozen=True)
class Layout:
    """How a blueprint's jobs are spread over one process's devices."""

    devices: int = 1
    width: int = 1  # lanes per device
    conv: str = "winograd"
    cells: int = 1  # cells whose features are on the devices at once
    scanned: bool = False  # every call takes the same number of steps, so that an accelerator need not ask the host

    @property
    def lanes(self) -> int:
        return self.devices * self.width
