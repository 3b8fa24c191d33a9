"""Facts about each backbone and its ImageNet weights. Free of JAX, so that a study can be planned without it."""

from dataclasses import dataclass

IMAGENET, RANDOM = "imagenet", "random"  # --weights takes these words, or else a file.
_TORCHVISION = "https://download.pytorch.org/models/"
_IMAGENET = ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
_HALVES = ((0.5,) * 3, (0.5,) * 3)


@dataclass(frozen=True)
class Backbone:
    """An ImageNet network.

    Attributes:
        module: The module in this package that has its `architecture`.
        size: The side of its square input, in pixels.
        colours: The mean and the deviation of each colour that it expects.
        width: The number of its outputs, less the classifier.
        parameters: Their number, with ImageNet's classifier.
        file: The name under which its weights are kept.
        sha256_start: The start of the file's checksum, which PyTorch's files bear in their names.
        hub: Its repository at Hugging Face.
        solved_head: Whether, when frozen, it gets a logistic regression unless the study says how to train its head.
        batch_norm: Whether it has batch norms.
    """

    module: str
    title: str
    size: int
    colours: tuple[tuple[float, ...], tuple[float, ...]]
    width: int
    parameters: int
    multiplications: float
    url: str
    file: str
    sha256_start: str = ""
    hub: str | None = None
    solved_head: bool = False
    batch_norm: bool = False


ALEXNET = Backbone(
    "alexnet", "AlexNet", 224, _IMAGENET, 4096, 61_100_840, 0.71e9,
    f"{_TORCHVISION}alexnet-owt-7be5be79.pth", "alexnet-owt-7be5be79.pth", "7be5be79",
)  # fmt: skip
SQUEEZENET = Backbone(
    "squeezenet", "SqueezeNet 1.1", 224, _IMAGENET, 512, 1_235_496, 0.35e9,
    f"{_TORCHVISION}squeezenet1_1-b8a52dc0.pth", "squeezenet1_1-b8a52dc0.pth", "b8a52dc0",
)  # fmt: skip
XCEPTION = Backbone(
    "xception", "Xception", 299, _HALVES, 2048, 22_855_952, 8.4e9,
    "https://github.com/rwightman/pytorch-image-models/releases/download/v0.1-cadene/xception-43020ad28.pth",
    "xception-43020ad28.pth", "43020ad28", batch_norm=True,
)  # fmt: skip
INCEPTION_RESNET = Backbone(
    "inception_resnet", "Inception-ResNet-V2", 299, _HALVES, 1536, 55_843_464, 13.2e9,
    "https://huggingface.co/timm/inception_resnet_v2.tf_in1k/resolve/main/model.safetensors",
    "inception_resnet_v2.tf_in1k.safetensors", hub="timm/inception_resnet_v2.tf_in1k", batch_norm=True,
)  # fmt: skip
RESNET18 = Backbone(
    "resnet18", "ResNet-18", 224, _IMAGENET, 512, 11_689_512, 1.8e9,
    "https://huggingface.co/timm/resnet18.a1_in1k/resolve/main/model.safetensors",
    "resnet18.a1_in1k.safetensors", "80c49dee3da4822c", hub="timm/resnet18.a1_in1k", solved_head=True, batch_norm=True,
)  # fmt: skip
