"""The backbones against torchvision's and timm's. Opt-in: `pytest tests/peers/test_backbones.py`."""

import jax
import numpy as np
import pytest

from mijax.engine.network import Network
from mijax.models.backbones import catalogue
from mijax.models.backbones.classifier import ImageClassifier, from_torch
from mijax.models.backbones.tensor_files import read_tensors
from mijax.models.backbones.weights import fetch_weights, fetched_file

torch, torchvision, timm = map(pytest.importorskip, ("torch", "torchvision", "timm"))


def save_safetensors(tensors, path):
    from safetensors.torch import save_file

    save_file(tensors, path)


def save_legacy(tensors, path):
    torch.save(tensors, path, _use_new_zipfile_serialization=False)


# Between them they use the three kinds of file.
PEERS = {
    "alexnet": (catalogue.ALEXNET, torchvision.models.alexnet, "classifier.6", torch.save),
    "squeezenet": (catalogue.SQUEEZENET, torchvision.models.squeezenet1_1, "classifier.1", torch.save),
    "xception": (catalogue.XCEPTION, lambda: timm.create_model("legacy_xception"), "fc", save_legacy),
    "resnet18": (catalogue.RESNET18, lambda: timm.create_model("resnet18"), "fc", save_safetensors),
    "inception": (
        catalogue.INCEPTION_RESNET,
        lambda: timm.create_model("inception_resnet_v2"),
        "classif",
        save_safetensors,
    ),
}


def lively(model, images):
    """Random weights under which every layer matters, and batch statistics far from 0 and 1."""
    for layer in model.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear):
            torch.nn.init.kaiming_normal_(layer.weight)
        if isinstance(layer, torch.nn.BatchNorm2d):
            torch.nn.init.uniform_(layer.weight, 0.5, 1.5)
            layer.momentum = 0.7
        if isinstance(getattr(layer, "bias", None), torch.Tensor):
            torch.nn.init.normal_(layer.bias, 0, 0.2)
    model.train()(images)
    return model.eval()


@pytest.mark.parametrize(("name", "real"), [*((name, False) for name in PEERS), ("resnet18", True)])
def test_the_logits_are_the_peers(name, real, tmp_path):
    backbone, make, classifier, save = PEERS[name]
    torch.manual_seed(0)
    images = torch.randn(2, 3, backbone.size, backbone.size)
    with torch.no_grad():
        if real:
            peer = timm.create_model(f"hf_hub:{backbone.hub}", pretrained=True).eval()
        else:
            peer = lively(make(), images + 0.3 * torch.randn_like(images))
        expected = peer(images).numpy()
    assert sum(x.numel() for x in peer.parameters()) == backbone.parameters
    if real:
        fetch_weights(backbone, tmp_path / "weights")
    else:
        save(peer.state_dict(), tmp_path / "weights")
    tensors = read_tensors(fetched_file(backbone, tmp_path / "weights"))
    network = Network(lambda _, classes, rngs: ImageClassifier(backbone, abs, classes, rngs), (), 1000)
    kernel, bias = tensors[f"{classifier}.weight"].reshape(1000, -1).T, tensors[f"{classifier}.bias"]
    weights = from_torch(backbone, tensors, name) | {"head/kernel": kernel, "head/bias": bias}

    def logits(weights, x):
        model = network.model(weights)
        everywhere = model.head(model.trunk(x))
        return (jax.nn.relu(everywhere) if name == "squeezenet" else everywhere).mean((1, 2))

    ours = jax.jit(logits)(weights, images.permute(0, 2, 3, 1).numpy())
    print(f"{name}: largest error {np.abs(ours - expected).max():.1e}, largest logit {np.abs(expected).max():.2f}")
    assert np.abs(expected[0] - expected[1]).max() > 0.02  # the input reaches the logits
    np.testing.assert_allclose(ours, expected, atol=1e-3)
