"""A trained model as a value."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from mijax.engine.backend import start_backend
from mijax.engine.lane_job import mean_of_views
from mijax.features.scaling import apply_scaling
from mijax.methods import packed, unpacked
from mijax.methods.recipe import Axes, Method, Problem, Weights
from mijax.ops.tuning import tuned
from mijax.settings.cell import Cell
from mijax.trials.mirroring import mirror_images, mirrored_classes
from mijax.trials.preparing.choices import Montage
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.steps import State

if TYPE_CHECKING:
    from mijax.engine.network import Network

BATCH, IMAGE_BATCH = 32, 4
OWN_ARRAYS = ("weights", "scaling")  # A checkpoint's other arrays are the states of its preparation.


@dataclass(frozen=True, eq=False)
class Fitted:
    """A trained model with all that it needs to predict. It knows no file and no worker.

    Its functions are pure JAX, and lead from segments (trial, channel, sample) over `features` and their `scaled`
    form to `logits` and `probabilities`.

    Attributes:
        scaling: The statistics of the training trials' features.
        fingerprint: Tells the model that the weights were trained in from any other. Some of version 0.1.0 have none.
        states: What the steps of its preparation have learnt of the one person whom it was adapted to.
        montage: What its preparation reads, if that is more than the model's own `channels`.
    """

    method: Method
    cell: Cell
    channels: tuple[str, ...]
    sfreq: float
    classes: tuple[str, ...]
    weights: Weights
    scaling: Weights
    fingerprint: Mapping[str, Any] | None = None
    states: Mapping[str, State] = field(default_factory=dict)
    montage: Montage | None = None

    @classmethod
    def stored(cls, method: Method, cell: Cell, record: Mapping[str, Any], arrays: Mapping[str, Weights]) -> "Fitted":
        """From a checkpoint's record and its `arrays`."""
        data, states = record["data"], {name: State(x) for name, x in arrays.items() if name not in OWN_ARRAYS}
        facts = tuple(data["channels"]), data["sfreq"], tuple(data["classes"])
        montage = Montage(tuple(stored["channels"]), stored["eog"]) if (stored := data.get("montage")) else None
        return cls(
            method, cell, *facts, arrays["weights"], arrays["scaling"], record.get("fingerprint"), states, montage
        )

    def __getstate__(self) -> dict[str, Any]:
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self)} | {"method": packed(self.method)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        start_backend()
        vars(self).update(state, method=unpacked(state["method"]))

    @property
    def problem(self) -> Problem:
        return Problem(self.sfreq, self.channels, len(self.classes), self.montage)

    @property
    def axes(self) -> Axes:
        """Each axis of one trial's features, with its coordinates."""
        return self.method.features.axes(self.cell, self.sfreq, self.channels)

    @property
    def preparation(self) -> Preparation:
        """How trials become the segments that the model reads."""
        return dataclasses.replace(self.problem.preparation(self.cell), states=self.states)

    @property
    def reads_images(self) -> bool:
        """Images take so much memory that only a few trials should be computed at a time."""
        return self.method.features.table(self.cell, self.problem, 1).render is not None

    @property
    def batch(self) -> int:
        """The number of trials to compute at a time."""
        return IMAGE_BATCH if self.reads_images else BATCH

    @functools.cached_property
    def network(self) -> "Network":
        from mijax.engine.network import Network

        shape = self.method.features.shape(self.cell, self.problem)
        return Network(self.method.model.builder(self.cell), shape, len(self.classes))

    @property
    def arrays(self) -> dict[str, Weights]:
        """What a checkpoint stores."""
        return {"weights": self.weights, "scaling": self.scaling} | {name: x.arrays for name, x in self.states.items()}

    def fingerprinted(self) -> "Fitted":
        return dataclasses.replace(self, fingerprint=self.method.fingerprint(self.cell, self.problem, self.weights))

    def fits_its_model(self) -> bool:
        """Whether the method's model is still the one that the weights were trained in."""
        if not dict(self.cell.model).keys() <= self.method.model.options.keys():
            return False
        if self.network.shapes != {name: x.shape for name, x in self.weights.items()}:
            return False
        return not self.fingerprint or self.method.recognises(self.fingerprint, self.cell, self.problem, self.weights)

    def features(self, segments: Any) -> Array:
        return self.method.features.inputs(segments, self.cell, self.sfreq)

    def scaled(self, features: Any) -> Array:
        return apply_scaling(features, self.scaling, self.cell.scaling) if self.cell.scaling else features

    def logits(self, scaled: Any, conv: str = "lax") -> Array:
        from mijax.engine.network import logits_of

        # Winograd's kernel transforms pay off only over many trials, and take ten times as long to compile.
        with tuned(self.method.model.kernels.tuning(conv)), jax.default_matmul_precision("highest"):
            return logits_of(self.network.model(self.weights), scaled)

    def activations(self, scaled: Any) -> dict[str, Array]:
        """The output of each ReLU layer, with its units on the last axis. It is empty if the model shows none."""
        from mijax.models.layers import Watchable

        model = self.network.model(self.weights)
        return model.forward(scaled)[1] if isinstance(model, Watchable) else {}

    def probabilities(self, segments: Any) -> Array:
        """They are shaped (trial, class). A model that was trained so averages each trial and its mirror image."""
        both_views = self.cell.mirror == "both"
        if both_views:
            segments = jnp.concatenate([segments, mirror_images(segments, self.channels)])
        with jax.default_matmul_precision("highest"):
            views = jax.nn.softmax(self.logits(self.scaled(self.features(segments))))
        return mean_of_views(views, mirrored_classes(self.classes)) if both_views else views

    def compiled(self, function: Callable[["Fitted", Any], Any]) -> Callable[[Any], Any]:
        """`function(self, x)` under `jax.jit`. The weights are arguments, since large constants compile slowly."""

        def with_weights(weights: Weights, x: Any) -> Any:
            with jax.default_matmul_precision("highest"):  # A GPU would default to TF32.
                return function(dataclasses.replace(self, weights=weights), x)

        return functools.partial(jax.jit(with_weights), jax.device_put(self.weights))
