"""The networks against plain versions of themselves."""

import jax
import numpy as np
import pytest
from flax import nnx
from studies import builder

from mijax.engine.network import Network
from mijax.models.lda import shrinkage_lda

pytestmark = pytest.mark.usefixtures("quick_compiling")


def test_tfoc_is_the_papers_network():
    """Against the same layers written with Flax's own convolution and pooling."""
    network = Network(builder("tfoc"), (3, 23, 9), 2)
    weights = jax.jit(network.init)(np.ones(2, np.uint32))
    weights |= {name: np.linspace(-1, 1, x.size, dtype=np.float32) for name, x in weights.items() if "bias" in name}
    x = np.random.default_rng(0).standard_normal((4, 3, 23, 9), np.float32)

    def plain(weights, x):
        y = jax.numpy.concatenate([x[:, channel] for channel in range(3)], 2)[..., None]
        for n in range(6):
            y = jax.lax.conv_general_dilated(
                y, weights[f"conv/{n}/kernel"], (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            y = nnx.relu(y + weights[f"conv/{n}/bias"])
            y = nnx.max_pool(y, (2, 2), (2, 2)) if n % 2 else y
        y = nnx.relu(y.reshape(4, -1) @ weights["dense/kernel"] + weights["dense/bias"])
        return y @ weights["head/kernel"] + weights["head/bias"]

    ours = jax.jit(lambda weights, x: network.model(weights)(x))(weights, x)
    np.testing.assert_allclose(ours, jax.jit(plain)(weights, x), rtol=1e-4, atol=1e-4)
    assert sum(x.size for x in weights.values()) == 483_810
    assert set(network.restraints.max_norms) == {*(f"conv/{n}/kernel" for n in range(6)), "dense/kernel"}


def test_pooling_survives_a_width_of_one():
    network = Network(builder("tfoc"), (1, 2, 1), 2)
    logits = jax.eval_shape(
        lambda x: network.model(network.init(np.ones(2, np.uint32)))(x), np.zeros((5, 1, 2, 1), "f4")
    )
    assert logits.shape == (5, 2)


def test_lda_finds_the_bayes_rule():
    rng, covariance, labels = np.random.default_rng(0), np.array([[2.0, 1.0], [1.0, 1.5]]), np.arange(20_000) % 2
    weights = shrinkage_lda(
        rng.multivariate_normal([0, 0], covariance, 20_000) + np.outer(labels, [1, 0]), labels, 2, np.ones(20_000)
    )
    np.testing.assert_allclose(np.diff(weights["head/kernel"])[:, 0], np.linalg.solve(covariance, [1, 0]), atol=0.03)
    assert np.diff(weights["head/bias"])[0] == pytest.approx(-0.375, abs=0.03)


@pytest.mark.parametrize("shape", [(3, 100), (5, 128), (1, 40)], ids=str)
def test_eegnet_is_the_papers_network(shape):
    """Against the layers in the paper's order, as grouped convolutions: logits, gradients and running statistics."""
    rng, network = np.random.default_rng(0), Network(builder("eegnet"), shape, 2)
    weights = {
        name: rng.uniform(0.5 * ("var" in name) - 0.3, 0.4, shape).astype("f4")
        for name, shape in network.shapes.items()
    }
    x = rng.standard_normal((4, *shape), np.float32) + 0.5

    def plain(w, training):
        moved = {}

        def conv(x, kernel, padding="SAME"):
            layout, groups = ("NHWC", "HWIO", "NHWC"), x.shape[3] // kernel.shape[2]
            return jax.lax.conv_general_dilated(x, kernel, (1, 1), padding, None, None, layout, groups)

        def norm(x, n):
            mean, var = (x.mean((0, 1, 2)), x.var((0, 1, 2))) if training else (w[f"{n}/mean"], w[f"{n}/var"])
            moved.update({name: 0.99 * w[name] + 0.01 * x for name, x in ((f"{n}/mean", mean), (f"{n}/var", var))})
            return (x - mean) / (var + 1e-3) ** 0.5 * w[f"{n}/scale"] + w[f"{n}/bias"]

        y = norm(conv(x[..., None], w["temporal/kernel"][None, :, None]), "norm/0")
        y = norm(conv(y, w["spatial/kernel"].reshape(-1, 1, 1, 16), "VALID"), "norm/1")
        y = nnx.avg_pool(nnx.elu(y), (1, 4), (1, 4))
        y = conv(conv(y, w["depthwise/kernel"][None, :, None]), w["pointwise/kernel"][None, None])
        y = nnx.avg_pool(nnx.elu(norm(y, "norm/2")), (1, 8), (1, 8))
        return y.reshape(4, -1) @ w["head/kernel"] + w["head/bias"], moved

    def ours(w, training):
        model = network.model(w)
        model.set_attributes(use_running_average=not training)  # dropout stays off
        return model(x), {name: x for name, x in network.weights_of(model).items() if name not in network.trainable}

    def outcome(function):
        @jax.jit
        def run(weights):
            logits, pull_back, moved = jax.vjp(lambda w: function(w, True), weights, has_aux=True)
            return function(weights, False)[0], logits, moved, pull_back(logits)

        return jax.tree.leaves(run(weights))

    for found, expected in zip(outcome(ours), outcome(plain), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-4)
