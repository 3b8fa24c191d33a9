"""What the methods that fine-tune an ImageNet network share."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mijax.engine import statistics
from mijax.engine.blueprint import Architecture, Kernels, Table
from mijax.keys import key_of
from mijax.methods.recipe import Choices, Design, Features, Method, Model, Problem, Size, Weights, network, training
from mijax.models.backbones.catalogue import IMAGENET, RANDOM, Backbone
from mijax.models.backbones.tensor_files import read_tensors
from mijax.models.backbones.weights import fetch_weights, fetched_file, find_weights
from mijax.models.logistic import LOGIT_VARIANCE, fit_frozen_head
from mijax.settings.cell import Cell
from mijax.settings.study import SWEEPS, Study
from mijax.settings.sweeps import Affects

GRADIENT_SETTINGS = (*training("adam", 0.0, None, None), "patience", "head_factor")


@dataclass(frozen=True, kw_only=True)
class Images(Features):
    """Inputs that are too large to keep. `compute` gives what they are made from, and each batch is rendered anew.

    Attributes:
        render: Takes a batch of what `compute` gave, a cell and the rate, and gives the model's inputs.
        kept_shape: Takes a cell, the rate and the number of channels, and gives the shape that `compute` gives.
    """

    render: Callable[..., Any]
    kept_shape: Callable[[Cell, float, int], tuple[int, ...]]

    def inputs(self, segments: Any, cell: Cell, sfreq: float) -> Any:
        return self.render(self.compute(segments, cell, sfreq), cell, sfreq)

    def table(self, cell: Cell, problem: Problem, rows: int) -> Table:
        shape, kept = self.shape(cell, problem), self.kept_shape(cell, problem.sfreq, len(problem.channels))
        render = functools.partial(self.render, cell=cell, sfreq=problem.sfreq)
        return Table(rows, kept, "none", render=render, rendered_shape=shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageNetMethod(Method):
    """A backbone with a new head. `weights_file` is set for each study, and stays None for random weights."""

    features: Images
    backbone: Backbone
    weights_file: Path | None = None

    def for_study(self, study: Study, choices: Choices) -> tuple[Method, Choices]:
        told_how = any(SWEEPS[name].column in GRADIENT_SETTINGS for name in study.stated().keys() & SWEEPS.keys())
        if study.freeze and self.backbone.solved_head and not told_how:
            choices = {column: x for column, x in choices.items() if column not in (*GRADIENT_SETTINGS, "precision")}
        name, path = find_weights(self.backbone, choices["weights"][0])
        return dataclasses.replace(self, weights_file=path), choices | {"weights": [name]}

    def why_not_augmented(self, augmentation: str) -> str:
        return "its inputs are images, which ImageNet's weights expect as they are"

    def design(self, cell: Cell, problem: Problem, rows: int) -> Design:
        """Under a frozen backbone only the head trains, on the backbone's outputs."""
        whole, width = super().design(cell, problem, rows), self.backbone.width
        if _renews_statistics(cell, self.backbone):
            # Version 0.1.0 at first kept moving averages. This part of the key keeps those results from being reused.
            renewing = dataclasses.replace(whole.architecture, renews_statistics=True)
            return dataclasses.replace(whole, architecture=renewing, key_parts={"statistics": statistics.TRIALS})
        if not cell.freeze:
            return whole
        solve = None if cell.optimizer else fit_frozen_head
        head = Architecture(
            f"{self.name}'s head",
            network("backbones.classifier:NewHead"),
            key_of(cell.deciding(Affects.PROGRAM)),
            solve=solve,
        )
        size = Size(width, 0, whole.size.activation_bytes / 8, self.backbone.multiplications, self.backbone.parameters)
        return Design(head, Table(rows, (width,), "none"), size)

    def fetch(self) -> None:
        if self.weights_file:
            fetch_weights(self.backbone, self.weights_file)

    def given_weights(self, cell: Cell, problem: Problem) -> Weights:
        """Random weights are each job's own, unless they are frozen."""
        if path := self.weights_file:
            from mijax.models.backbones.classifier import from_torch

            return from_torch(self.backbone, read_tensors(fetched_file(self.backbone, path)), str(path))
        if not cell.freeze:
            return {}
        import jax

        from mijax.engine.compiling import compiled

        key, devices = np.zeros(2, np.uint32), jax.local_devices()[:1]
        draw = compiled(f"random {self.name}", lambda: jax.jit(self._network(cell, problem).init).lower(key), devices)
        return {name: np.asarray(x) for name, x in draw(key).items() if name.startswith("trunk/")}

    def frozen_pass(self, cell: Cell, problem: Problem, given: Weights) -> Callable[[np.ndarray], np.ndarray]:
        from mijax.engine import extraction

        def embed(weights: Any, features: Any) -> Any:
            images = self.features.render(features, cell, problem.sfreq)
            return self._network(cell, problem).model(weights).embed(images)[0]

        unused_head = {"head/kernel": np.zeros((self.backbone.width, 2), "f4"), "head/bias": np.zeros(2, "f4")}
        return functools.partial(extraction.trunk_outputs, self.feature_key(cell, problem), embed, given | unused_head)

    def _network(self, cell: Cell, problem: Problem) -> Any:
        from mijax.engine.network import Network

        return Network(self.model.builder(cell), self.features.shape(cell, problem), 2)


def defaults(batch: int) -> dict[str, Any]:
    fine_tuning = {"weights": IMAGENET, "freeze": False, "head_factor": 10.0}
    return {"segment": (1.0, 4.0), **training("adam", 1e-4, batch, 50, patience=5, precision="f32"), **fine_tuning}


def classifier(backbone: Backbone, arrange: Callable[[Any], Any]) -> Model:
    """`arrange` lays the inputs of a trial out as one image."""

    def build(shape: tuple[int, ...], classes: int, rngs: Any) -> Any:
        from mijax.models.backbones.classifier import ImageClassifier

        return ImageClassifier(backbone, arrange, classes, rngs)

    work = backbone.multiplications
    on_device = {"accelerator_bytes": 1.2e7 + 0.018 * work, "patch_bytes": 0.015 * work}
    size = Size(work, backbone.parameters, 4e7 + 0.025 * work, **on_device)
    return Model(build, size=lambda shape, options: size, kernels=Kernels.NATIVE | Kernels.STOCK_CONVOLUTIONS)


def _renews_statistics(cell: Cell, backbone: Backbone) -> bool:
    return backbone.batch_norm and not cell.freeze


def describe_network(cell: Cell, backbone: Backbone) -> str:
    origins = {IMAGENET: "ImageNet weights", RANDOM: "random weights, not pretrained ones"}
    origin = origins.get(str(cell.weights), f"the weights of a given file ({cell.weights})")
    head = (
        f"a new head at {cell.head_factor:g} times the rate"
        if cell.optimizer
        else f"a logistic regression with an L2 penalty (C = {LOGIT_VARIANCE:g} over its outputs' total variance)"
    )
    renewed = (
        f" Before each validation, its batch statistics were taken anew from up to {statistics.TRIALS} training trials."
        if _renews_statistics(cell, backbone)
        else ""
    )
    return (
        f"Resized to {backbone.size} × {backbone.size}, it fed {backbone.title} with {origin}, "
        f"{'frozen' if cell.freeze else 'trained whole'}, and {head}.{renewed}"
    )
