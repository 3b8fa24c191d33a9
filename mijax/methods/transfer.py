"""What the methods that fine-tune an ImageNet network share."""

from collections.abc import Callable
from typing import Any

from mijax.methods.recipe import Size, training
from mijax.models.backbones.catalogue import IMAGENET, RANDOM, Backbone
from mijax.models.logistic import LOGIT_VARIANCE
from mijax.settings.cell import Cell

GRADIENT_SETTINGS = ("optimizer", "learning_rate", "batching", "batch_size", "epochs", "patience", "head_factor")


def defaults(batch: int) -> dict[str, Any]:
    fine_tuning = {"weights": IMAGENET, "freeze": False, "head_factor": 10.0}
    return {"segment": (1.0, 4.0), **training("adam", 1e-4, batch, 50, patience=5, precision="f32"), **fine_tuning}


def parts(backbone: Backbone, arrange: Callable[[Any], Any]) -> dict[str, Any]:
    """The fields of a `Method` that follow from its backbone. `arrange` lays its inputs out as one image."""

    def model(shape: tuple[int, ...], classes: int, rngs: Any) -> Any:
        from mijax.models.backbones.classifier import ImageClassifier

        return ImageClassifier(backbone, arrange, classes, rngs)

    size = Size(backbone.multiplications, backbone.parameters, 4e7 + 0.025 * backbone.multiplications)
    return {"model": model, "size": lambda shape: size, "backbone": backbone, "stock_convs": True}


def new_head(shape: tuple[int, ...], classes: int, rngs: Any) -> Any:
    from mijax.models.backbones.classifier import NewHead

    return NewHead(shape, classes, rngs)


def describe_network(cell: Cell, backbone: Backbone) -> str:
    origins = {IMAGENET: "ImageNet weights", RANDOM: "random weights, not pretrained ones"}
    origin = origins.get(str(cell.weights), f"the weights of a given file ({cell.weights})")
    head = (
        f"a new head at {cell.head_factor:g} times the rate"
        if cell.optimizer
        else f"a logistic regression with an L2 penalty (C = {LOGIT_VARIANCE:g} over its outputs' total variance)"
    )
    return (
        f"Resized to {backbone.size} × {backbone.size}, it fed {backbone.title} with {origin}, "
        f"{'frozen' if cell.freeze else 'trained whole'}, and {head}."
    )
