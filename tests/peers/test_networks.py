"""The field's networks against braindecode's. Opt-in: `pytest tests/peers/test_networks.py`."""

import jax
import numpy as np
import optax
import pytest
from braindecode_models import CLASSES, braindecode_model
from braindecode_weights import translated
from studies import builder

from mijax.engine.network import Network
from mijax.models.layers import Dropout
from mijax.ops.tuning import Tuning, tuned

torch = pytest.importorskip("torch")


def lively(peer, x):
    """Without dropout, and with norms and biases far from their first values, so that each of them matters."""
    for layer in peer.modules():
        for name in ("p", "att_drop", "drop_prob"):
            if isinstance(getattr(layer, name, None), float):
                setattr(layer, name, 0.0)
    with torch.no_grad():
        for weights in peer.parameters():
            weights += 0.2 * torch.randn_like(weights) if weights.ndim == 1 else 0
        for _ in range(3):
            peer(x + torch.randn_like(x))
    return peer


@pytest.mark.parametrize("conv", ["native", "lax"])
@pytest.mark.parametrize(("channels", "samples", "classes", "batch"), [(3, 1000, 2, 16), (7, 701, 4, 5)])
@pytest.mark.parametrize("method", CLASSES)
def test_logits_gradients_and_running_statistics_are_braindecodes(method, channels, samples, classes, batch, conv):
    torch.manual_seed(0)
    x, labels = torch.randn(batch, channels, samples), torch.arange(batch) % classes
    peer = lively(braindecode_model(method, channels, samples, classes), x)
    network, weights = Network(builder(method), (channels, samples), classes), translated(method, peer.state_dict())
    assert {name: values.shape for name, values in weights.items()} == network.shapes
    assert sum(weights[name].size for name in network.trainable) == sum(p.numel() for p in peer.parameters())

    def loss(weights):
        model = network.model(weights, np.ones(2, np.uint32))
        model.set_attributes(Dropout, deterministic=True)
        logits = model(x.numpy())
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels.numpy())
        return losses.mean(), (logits, network.weights_of(model))

    with tuned(Tuning(conv)):
        predicted = jax.jit(lambda weights: network.model(weights)(x.numpy()))(weights)
        gradients, (logits, after) = jax.jit(jax.grad(loss, has_aux=True))(weights)

    expected = peer.eval()(x).detach().numpy()
    assert np.ptp(expected, axis=0).min() > 1e-3  # The input reaches the logits.
    np.testing.assert_allclose(predicted, expected, rtol=0, atol=1e-4)
    trained = peer.train()(x)
    np.testing.assert_allclose(logits, trained.detach(), rtol=0, atol=1e-4)
    torch.nn.functional.cross_entropy(trained, labels).backward()
    theirs = translated(method, {name: p.grad for name, p in peer.named_parameters()})
    largest = max(np.abs(gradient).max() for gradient in theirs.values())
    errors = {name: np.abs(gradients[name] - theirs[name]).max() for name in network.trainable}
    print(f"{method}: logits {np.abs(predicted - expected).max():.0e}, gradients {max(errors.values()):.0e}")
    assert max(errors.values()) < 1e-4 * min(largest, 1), errors
    for name, values in translated(method, peer.state_dict()).items():
        np.testing.assert_allclose(after[name], values, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("method", CLASSES)
def test_fresh_weights_are_drawn_as_braindecodes_are(method):
    torch.manual_seed(0)
    ours = jax.jit(Network(builder(method), (22, 1000), 2).init)(np.ones(2, np.uint32))
    for name, theirs in translated(method, dict(braindecode_model(method, 22, 1000, 2).named_parameters())).items():
        sizes = [np.sqrt(np.mean(np.square(x))) for x in (ours[name], theirs)]
        np.testing.assert_allclose(*sizes, rtol=0.02 + 2.5 / np.sqrt(theirs.size), err_msg=name)
