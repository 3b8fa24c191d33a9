"""What a method is: features, a model and training settings."""

import functools
import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mijax.engine.blueprint import Architecture, Kernels, Table
from mijax.errors import InputError
from mijax.keys import key_of
from mijax.methods.options import Options
from mijax.ranges import Range, format_range
from mijax.settings.cell import Cell, usual_decay
from mijax.settings.study import Study
from mijax.settings.sweeps import Affects
from mijax.trials.preparing.choices import Montage
from mijax.trials.preparing.preparation import Preparation

Axes = dict[str, np.ndarray]
Weights = dict[str, np.ndarray]
Choices = dict[str, list[Any]]  # For each setting that a method reads, the values that a study sweeps.


@dataclass(frozen=True)
class Problem:
    """What a model must fit of the data: its rate in Hz, its channels' names, and the number of classes.

    It has a `montage` if its preparation reads more than those channels.
    """

    sfreq: float
    channels: tuple[str, ...]
    classes: int
    montage: Montage | None = None

    def preparation(self, cell: Cell) -> Preparation:
        return cell.preparation(self.sfreq, self.channels, self.montage)


PARAMETER_BYTES = 40  # This covers a weight, its best value, its moments, its gradient and a copy to save.


@dataclass(frozen=True)
class Size:
    """A model's rough size, from which time and memory are estimated.

    Attributes:
        multiplications: The number in one trial's forward pass.
        activation_bytes: The memory that each trial of a training batch takes on a CPU.
        frozen_multiplications: The number in layers that never train, which each trial passes only once.
        other_parameters: Those that add to a checkpoint, and to the optimiser's state, but hardly to a step's time.
        accelerator_bytes: That memory on an accelerator. It is fitted to what XLA compiles for an A100.
        patch_bytes: What `--conv patches` adds to it, by copying each convolution's input once for every tap.
    """

    multiplications: float
    parameters: float = 0.0
    activation_bytes: float = 0.0
    frozen_multiplications: float = 0.0
    other_parameters: float = 0.0
    accelerator_bytes: float = 0.0
    patch_bytes: float = 0.0


@dataclass(frozen=True)
class Features:
    """How segments become a model's inputs.

    Attributes:
        axes: Takes a cell, the rate and the channels, and gives each axis of the model's input with its coordinates.
            It refuses settings that do not suit the data.
        compute: Takes segments (trial, channel, sample), a cell and the rate, and gives the features in pure JAX.
        shared_axes, stored_order, time_axis: These are passed on to the engine's `Table`. None shares all axes.
    """

    axes: Callable[[Cell, float, Sequence[str]], Axes]
    compute: Callable[..., Any]
    shared_axes: tuple[int, ...] | None = ()
    stored_order: tuple[int, ...] = ()
    time_axis: int | None = None

    def shape(self, cell: Cell, problem: Problem) -> tuple[int, ...]:
        """The shape of the model's input for one trial."""
        return tuple(len(axis) for axis in self.axes(cell, problem.sfreq, problem.channels).values())

    def inputs(self, segments: Any, cell: Cell, sfreq: float) -> Any:
        """The model's inputs, before scaling."""
        return self.compute(segments, cell, sfreq)

    def table(self, cell: Cell, problem: Problem, rows: int) -> Table:
        shape, scaling = self.shape(cell, problem), cell.scaling or "none"
        shared = tuple(range(len(shape))) if self.shared_axes is None else self.shared_axes
        return Table(rows, shape, scaling, shared, self.stored_order, time_axis=self.time_axis)


@dataclass(frozen=True)
class Model:
    """How inputs become logits.

    Attributes:
        build: Takes the shape of one input, the number of classes, `nnx.Rngs` and every option as a keyword. It
            gives an `nnx.Module`.
        size: Takes the shape of one input and the options.
        from_cell: Gives any further keywords of `build` that follow from a cell's settings.
        fault: Takes the same as `size`, and says why no such model can be built. It is empty if one can.
        kernels, solve, loss: These are passed on to the engine's `Architecture`.
    """

    build: Callable[..., Any]
    options: Options = field(default_factory=dict)
    size: Callable[[tuple[int, ...], Mapping[str, Any]], Size] = lambda shape, options: Size(math.prod(shape))
    from_cell: Callable[[Cell], dict[str, Any]] = lambda cell: {}
    kernels: Kernels = Kernels.PLAIN
    solve: Callable[..., dict] | None = None
    fault: Callable[[tuple[int, ...], Mapping[str, Any]], str] = lambda shape, options: ""
    loss: Callable[..., Any] | None = None

    def values(self, cell: Cell) -> dict[str, Any]:
        """Every option, at its default unless the cell states it."""
        return {name: option.default for name, option in self.options.items()} | dict(cell.model)

    def changed_options(self, cell: Cell) -> dict[str, Any]:
        return {name: value for name, value in cell.model if value != self.options[name].default}

    def builder(self, cell: Cell) -> Callable[..., Any]:
        """`build` with all its keywords filled in."""
        return functools.partial(self.build, **self.values(cell), **self.from_cell(cell))


@dataclass(frozen=True)
class Design:
    """What a cell of a method trains on some data.

    Attributes:
        key_parts: Anything beyond the cell's settings that its jobs' keys must depend on.
    """

    architecture: Architecture
    table: Table
    size: Size
    key_parts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Method:
    """A named recipe. Its functions import JAX only when they are called, so that planning a study needs none.

    Attributes:
        defaults: The settings that the method reads, with their defaults. A callable default takes the `Trials`.
        describe: Takes a cell and the rate, and gives sentences for a report's methods paragraph.
        training_steps: How long training lasts, where the paper counts steps and the study states no epochs.
        authors: What `--recipe authors` changes of the defaults, and of the model's options under the key `model`.
        revision: Raise it with any change to what this method learns. Its jobs then get new keys, so that old
            results are not reused, while those of other methods stay valid.
    """

    name: str
    paper: str
    defaults: Mapping[str, Any]
    features: Features
    model: Model
    describe: Callable[[Cell, float], str]
    training_steps: int | None = None
    authors: Mapping[str, Any] = field(default_factory=dict)
    revision: int = 1

    def recipe(self, name: str | None) -> tuple[dict[str, Any], Mapping[str, Any]]:
        """The defaults of its settings under that recipe, and the options of its model that the recipe changes."""
        settings = {**self.defaults, **(self.authors if name == "authors" else {})}
        return settings, settings.pop("model", {})

    def completed(self, cell: Cell) -> Cell:
        """The cell with what depends on its optimiser: the default weight decay, and whether there is a momentum."""
        cell = cell.changed(momentum=None) if cell.optimizer == "rmsprop" else cell
        if cell.optimizer and cell.weight_decay is None:
            return cell.changed(weight_decay=usual_decay(cell.optimizer))
        return cell

    def why_not_augmented(self, augmentation: str) -> str:
        """It is empty if the method can be trained with this augmentation."""
        if self.model.solve:
            return "it is fitted in closed form, and not on batches"
        return (
            "its features have no axis of time" if augmentation != "noise" and self.features.time_axis is None else ""
        )

    def keyed_settings(self, cell: Cell) -> dict[str, Any]:
        """The settings in a job's key. Those that came after the first keys count only away from their defaults."""
        later = ("weight_decay", "schedule", "label_smoothing")
        usual = self.completed(cell.changed(**{name: self.defaults.get(name) for name in later})).stated()
        settings = {name: x for name, x in cell.stated().items() if name not in later or x != usual[name]}
        for name in ("channel_set", "start_from"):  # Digests of the channels and of the weights stand for these.
            settings.pop(name, None)
        options = self.model.changed_options(cell)
        return settings | ({"options": options} if options else {})

    def feature_key(self, cell: Cell, problem: Problem) -> str:
        """Equal wherever the function from segments to features is the same."""
        # Segments of equally many samples may still be resampled to different lengths, which the shape tells apart.
        shapes = len(problem.channels), cell.samples(problem.sfreq), self.features.shape(cell, problem)
        return key_of([self.name, cell.deciding(Affects.FEATURES), shapes, problem.sfreq])

    def design(self, cell: Cell, problem: Problem, rows: int) -> Design:
        model, table = self.model, self.features.table(cell, problem, rows)
        if fault := model.fault(table.input_shape, model.values(cell)):
            raise InputError(f"{self.name} cannot be trained on the segment {format_range(cell.segment)} s: {fault}")
        if set(cell.augmentations) - {"noise"} and table.shape[table.time_axis or 0] < 2:
            raise InputError(
                f"--augment {cell.augment}: on the segment {format_range(cell.segment)} s, the features of {self.name} "
                "have a single frame. Use a longer segment, a shorter window, or --augment noise."
            )
        # A table that renders images does so within the training step, which then depends on the features' settings.
        rendering = self.feature_key(cell, problem) if table.render else None
        identity = key_of([model.values(cell), model.from_cell(cell), cell.deciding(Affects.PROGRAM), rendering])
        architecture = Architecture(
            self.name, model.builder(cell), identity, model.kernels, model.solve, loss=model.loss
        )
        return Design(architecture, table, model.size(table.input_shape, model.values(cell)))

    def fingerprint(self, cell: Cell, problem: Problem, weights: Weights) -> dict[str, Any]:
        """What a checkpoint stores of its model, so that its weights are never put into another one."""
        facts = (self.name, self.features.shape(cell, problem), problem.classes, self.model.changed_options(cell))
        return {"digest": key_of(repr(facts).encode())}

    def recognises(self, stored: Mapping[str, Any], cell: Cell, problem: Problem, weights: Weights) -> bool:
        """Whether this is the model that has the `stored` fingerprint."""
        return stored == self.fingerprint(cell, problem, weights)

    def repeated_by(self, command: str) -> str:
        """A study's command, with whatever else it takes to run this method again."""
        return command

    # The rest is for methods that start from weights of their own, and does nothing here.

    def for_study(self, study: Study, choices: Choices) -> tuple["Method", Choices]:
        """The method as this study runs it, and its last word on the values to sweep."""
        return self, choices

    def fetch(self) -> None:
        """Downloads whatever `given_weights` reads."""

    def given_weights(self, cell: Cell, problem: Problem) -> Weights:
        """The weights that all jobs start from. Those that the trained part lacks are frozen."""
        return {}

    def frozen_pass(self, cell: Cell, problem: Problem, given: Weights) -> Callable[[np.ndarray], np.ndarray]:
        """Takes features through the layers that never train. The table then holds those layers' outputs."""
        return lambda features: features


def _built(home: str, *arguments: Any, **options: Any) -> Any:
    return pkgutil.resolve_name(f"mijax.models.{home}")(*arguments, **options)


def network(home: str, **fixed: Any) -> Callable[..., Any]:
    """A `Model.build` for a class such as "compact:CompactNet". Flax is imported only once a model is built."""
    return functools.partial(_built, home, **fixed)


def linear_model(solve: Callable[..., dict]) -> Model:
    return Model(network("linear:Linear"), solve=solve)


def training(optimizer: str, rate: float, batch: int | None, epochs: int | None, **others: Any) -> dict[str, Any]:
    """The defaults of a method that trains by gradient steps."""
    stated = {"optimizer": optimizer, "learning_rate": rate, "batch_size": batch, "epochs": epochs}
    usual = {"batching": "shuffled", "schedule": "constant"} | dict.fromkeys(("weight_decay", "momentum", "l2_penalty"))
    return stated | usual | {"label_smoothing": 0.0} | others


def require_below_nyquist(band: Range, sfreq: float, remedy: str) -> None:
    if band[1] >= sfreq / 2:
        raise InputError(
            f"The band {format_range(band)} Hz reaches the Nyquist frequency, {sfreq / 2:g} Hz at a rate of "
            f"{sfreq:g} Hz. {remedy}"
        )
