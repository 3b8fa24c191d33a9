"""A backbone with a new head."""

from collections.abc import Callable, Mapping
from importlib import import_module

import jax
import numpy as np
from flax import nnx
from jax import Array

from mijax.errors import InputError
from mijax.features.images import resize
from mijax.models.backbones.catalogue import Backbone
from mijax.models.backbones.trunk import Trunk
from mijax.models.layers import Activations, Dense, Watchable
from mijax.ops.noise import seed_of

HEAD_GAIN = 0.1  # a new head starts near chance, so that its first gradients do not wreck the trunk
TORCH_NAMES = {"kernel": "weight", "scale": "weight", "bias": "bias", "mean": "running_mean", "var": "running_var"}


def make_trunk(backbone: Backbone, rngs: nnx.Rngs) -> Trunk:
    return Trunk(import_module(f"mijax.models.backbones.{backbone.module}").architecture, backbone.size, rngs)


class NewHead(Watchable):
    """A trunk's outputs (batch, width) → logits. Alone, it is all that trains when the trunk is frozen."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        self.head = Dense(shape[0], classes, seed_of(rngs.params()))
        self.head.kernel[...] *= HEAD_GAIN

    def forward(self, x: Array) -> tuple[Array, Activations]:
        return self.head(x), {}


class ImageClassifier(NewHead):
    """Features from 0 to 1 → logits. `arrange` lays the features out as grey images (batch, height, width)."""

    def __init__(self, backbone: Backbone, arrange: Callable[[Array], Array], classes: int, rngs: nnx.Rngs) -> None:
        super().__init__((backbone.width,), classes, rngs)
        self.backbone, self.arrange = backbone, arrange
        self.trunk = make_trunk(backbone, rngs)

    def embed(self, x: Array) -> tuple[Array, Activations]:
        mean, deviation = np.array(self.backbone.colours, np.float32)
        grey = resize(self.arrange(x), self.backbone.size, self.backbone.size)
        maps, activations = self.trunk((grey[..., None] - mean) / deviation)
        return maps.mean((1, 2)), activations

    def forward(self, x: Array) -> tuple[Array, Activations]:
        embedded, activations = self.embed(x)
        return self.head(embedded), activations


def from_torch(backbone: Backbone, tensors: Mapping[str, np.ndarray], source: str) -> dict[str, np.ndarray]:
    """The trunk's weights under `ImageClassifier`'s names, from a PyTorch state dict."""
    state = nnx.state(nnx.eval_shape(lambda: make_trunk(backbone, nnx.Rngs(0))), nnx.Not(nnx.RngState))
    weights = {}
    for (_, layer, kind), variable in nnx.to_flat_state(state):
        name, shape = f"{str(layer).replace('-', '.')}.{TORCH_NAMES[str(kind)]}", jax.tree.leaves(variable)[0].shape
        if name not in tensors:
            raise InputError(
                f"{source} does not hold {backbone.title}: it lacks {name}. The weights are at {backbone.url}"
            )
        x = tensors[name]
        x = x.transpose(2, 3, 1, 0) if x.ndim == 4 else x.T
        if x.shape != shape:
            raise InputError(f"{source} does not hold {backbone.title}: {name} has the shape {tensors[name].shape}.")
        if not np.isfinite(x).all():
            raise InputError(f"{source}: {name} holds NaN or infinite values.")
        weights[f"trunk/layers/{layer}/{kind}"] = np.ascontiguousarray(x, np.float32)
    return weights
