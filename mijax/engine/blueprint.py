"""The static side of training: all that decides a compiled program. Whatever is not here may differ between lanes."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mijax.ops.tuning import Tuning

LANE_WIDTHS = (1, 4, 16, 64)  # An accelerator tries these numbers of lanes.
MOMENTUM = 0.9


class Kernels(enum.Flag):
    """What a model's heavy operations are, which decides how the engine runs it on a CPU."""

    PLAIN = 0
    """Matrix products and the like, which need no special care."""
    NATIVE = enum.auto()
    """Some operations have a version in C++, which must be built first."""
    WAVEFORM_LAYERS = enum.auto()
    """Its convolutions run along time, and are the same matrix products under every lowering but the native one."""
    STOCK_CONVOLUTIONS = enum.auto()
    """It may call `lax.conv`, which is ten times slower inside a loop, so it takes one step per call."""

    FLAX_LAYERS = enum.auto()
    """It is written with Flax's own convolutions, pools or batch norms, which every lowering but `lax` takes over."""
    IMAGE_LAYERS = enum.auto()
    """Some of those go to the C++ for images."""

    def tuning(self, conv: str, precision: str = "f32") -> Tuning:
        return Tuning(conv, precision, Kernels.FLAX_LAYERS in self and conv != "lax")

    def call_stock_convolutions(self, conv: str | None) -> bool:
        return Kernels.STOCK_CONVOLUTIONS in self or (Kernels.FLAX_LAYERS in self and conv == "lax")

    @property
    def native_part(self) -> str | None:
        """The part of the C++ that such a model mainly calls. Should it call another, that is built on first use."""
        if Kernels.NATIVE not in self:
            return None
        if Kernels.WAVEFORM_LAYERS in self:
            return "maps"
        return "images" if self & (Kernels.IMAGE_LAYERS | Kernels.STOCK_CONVOLUTIONS) else "spectra"


@dataclass(frozen=True)
class Architecture:
    """A model with all its options settled.

    Attributes:
        name: Architectures of one name differ only in size, so an accelerator is tuned once for them all.
        build: Takes the shape of one input, the number of classes and `nnx.Rngs`, and gives an `nnx.Module`.
        identity: Functions cannot be compared, so this text stands for them. It must differ between two
            architectures of one name whenever their programs would.
        advice: Tells the author of a model which of its layers the tuned code cannot take.
        solve: For a model that is fitted in closed form and takes no steps. It takes the scaled features, the labels,
            the number of classes and each trial's weight, and gives the model's weights.
        renews_statistics: Whether its batch norms take their statistics anew from training trials before each
            validation. Otherwise they keep the moving averages of training.
        loss: It stands for the cross-entropy in training. It takes logits (trial, class) and each trial's class as a
            number, and gives each trial's loss or their mean.
    """

    name: str
    build: Callable[..., Any] = field(compare=False, repr=False)
    identity: str = ""
    kernels: Kernels = Kernels.PLAIN
    solve: Callable[..., dict] | None = field(default=None, compare=False, repr=False)
    advice: str = field(default="", compare=False, repr=False)
    renews_statistics: bool = False
    loss: Callable[..., Any] | None = field(default=None, compare=False, repr=False)

    def is_native_under(self, conv: str | None) -> bool:
        """Whether this choice of `--conv` gives its layers to the C++."""
        return conv == "native" and Kernels.NATIVE in self.kernels


@dataclass(frozen=True)
class Table:
    """A cell's features as they lie on the device, with a row for each trial and for each mirror image.

    Attributes:
        shape: The shape of one row.
        shared_axes: Along these axes of a row, one scaling statistic serves all positions.
        stored_order: The order in which a row's axes lie in memory. A model that would transpose every batch asks
            for its own order here.
        time_axis: The axis of a row along which time passes, if it has one.
        render: Images are too large to keep, so the table holds what they are made from, and this function makes
            a batch of them. Each has the shape `rendered_shape`.
    """

    rows: int
    shape: tuple[int, ...]
    scaling: str = "zscore"
    shared_axes: tuple[int, ...] = ()
    stored_order: tuple[int, ...] = ()
    render: Callable[[Any], Any] | None = field(default=None, compare=False, repr=False)
    rendered_shape: tuple[int, ...] | None = None
    time_axis: int | None = None

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of what the model reads of one trial."""
        return self.rendered_shape or self.shape

    @property
    def stored_axes(self) -> tuple[int, ...]:
        """The transposition that takes (row, *feature) to the order in memory."""
        return (0, *(axis + 1 for axis in self.stored_order or range(len(self.shape))))


@dataclass(frozen=True)
class Learning:
    """How a step turns a batch into new weights. The rate and the amount of decay belong to the lane.

    Attributes:
        decays_weights: Whether the step has weight decay at all.
        label_smoothing: The share of each label that is spread evenly over all classes.
        weighs_classes: Whether every class counts alike in the loss and in validation, whatever its size.
        augmentations: The names of the changes that are made to each batch.
        l2_penalty: This times each weight is added to its gradient, before the optimiser sees that.
    """

    optimizer: str = "rmsprop"
    schedule: str = "constant"
    decays_weights: bool = False
    label_smoothing: float = 0.0
    weighs_classes: bool = False
    precision: str = "f32"
    augmentations: tuple[str, ...] = ()
    momentum: float = MOMENTUM
    l2_penalty: float = 0.0


@dataclass(frozen=True)
class Blueprint:
    """The shape of a job. Jobs with equal blueprints share their compiled programs.

    `epoch_steps` is the number of steps in the longest epoch, and so the most that one call to the device takes.
    """

    architecture: Architecture
    table: Table
    classes: int
    batch: int
    epoch_steps: int
    learning: Learning = Learning()

    @property
    def held_trials(self) -> int:
        """The most trials whose activations a lane holds at once. Evaluation takes at least 32, unless of images."""
        return self.batch if self.table.render else max(self.batch, 32)


@dataclass(frozen=True)
class Layout:
    """How a blueprint's jobs are spread over one process's devices.

    Attributes:
        width: The number of lanes on each device.
        conv: The lowering of convolutions.
        cells: The number of cells whose features are on the devices at once.
        scanned: Whether every call takes the same number of steps, so that an accelerator need not ask the host.
            The device then also goes on with the next steps while the host looks at the last.
    """

    devices: int = 1
    width: int = 1
    conv: str = "winograd"
    cells: int = 1
    scanned: bool = False

    @property
    def lanes(self) -> int:
        return self.devices * self.width
