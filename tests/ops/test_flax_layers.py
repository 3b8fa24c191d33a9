"""Flax's own layers under the tuned lowerings, against plain Flax."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import plain_flax
import pytest
from flax import nnx
from random_networks import random_network

from mijax.engine.arithmetic import equations
from mijax.engine.network import logits_of
from mijax.ops.stock import rules
from mijax.ops.stock.rewriting import Rewriter
from mijax.ops.tuning import Tuning, tuned

pytestmark = pytest.mark.usefixtures("quick_compiling")
SEEDS = int(os.environ.get("MIJAX_TEST_SEEDS", 8))


def outcome(model, x, conv, rewriter=None):
    """What training gives and changes, its gradients, and then what inference gives. Also the traced program."""
    graph, weights, rest = nnx.split(model, nnx.Param, ...)

    def run(weights, x):
        own = nnx.merge(graph, weights, rest, copy=True)
        trained = logits_of(own, x, True, rewriter)
        own.eval()
        return trained, (nnx.state(own, nnx.Any(nnx.BatchStat, nnx.RngCount)), logits_of(own, x))

    def with_gradients(weights, x):
        y, pull_back, others = jax.vjp(run, weights, x, has_aux=True)
        return (y, others), pull_back(jnp.cos(jnp.arange(y.size, dtype="f4")).reshape(y.shape))

    with tuned(Tuning(conv, rewrites=conv != "lax")):
        traced = jax.jit(with_gradients).trace(weights, x)
    return traced.lower().compile()(weights, x), str(traced.jaxpr)


def assert_like_plain_flax(model, x, conv="native", leaves=0):
    rewriter = Rewriter()
    (values, gradients), program = outcome(model, x, conv, rewriter)
    expected_values, expected_gradients = map(jax.tree.leaves, outcome(model, x, "lax")[0])
    for found, expected in zip(jax.tree.leaves(values), expected_values, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-4 * max(np.abs(expected).max(), 1))
    # A bias before a norm has a gradient of 0, which is a sum of terms as large as those of the other gradients.
    largest = max(np.abs(expected).max() for expected in expected_gradients)
    for found, expected in zip(jax.tree.leaves(gradients), expected_gradients, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * np.abs(expected).max() + 5e-5 * largest + 1e-5)
    assert len(rewriter.left) == leaves, rewriter.left
    return rewriter, program


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_network_has_the_values_state_and_gradients_of_plain_flax(seed):
    conv = "native" if seed % 3 else "patches"
    rewriter, program = assert_like_plain_flax(*random_network(seed), conv)
    assert rewriter.taken and "reduce_window" not in program
    assert ("mijax_" in program) if conv == "native" else "conv_general_dilated" not in program


@pytest.mark.parametrize(
    ("model", "shape"), [(plain_flax.Shallow, (4, 130)), (plain_flax.EegNet, (4, 70)), (plain_flax.Vgg, (2, 9, 8))]
)
def test_so_have_the_usual_networks(model, shape):
    x = np.random.default_rng(0).standard_normal((5, *shape), np.float32)
    assert_like_plain_flax(model(shape, 3, nnx.Rngs(0)), x)


@pytest.mark.parametrize("model", [plain_flax.Shallow, plain_flax.EegNet, plain_flax.Deep])
def test_the_long_array_between_a_temporal_and_a_spatial_filter_is_never_made(model):
    def largest(rewrites):
        with tuned(Tuning("native", rewrites=rewrites)):
            traced = jax.make_jaxpr(lambda x: logits_of(model((21, 500), 2, nnx.Rngs(0)), x))
            program = traced(np.zeros((64, 21, 500), "f4")).jaxpr
        return max(x.aval.size for equation in equations(program) for x in equation.outvars)

    assert largest(False) > 7 * largest(True)


def test_of_equal_values_in_a_pool_the_first_gets_the_gradient():
    def pools(x):
        return (
            nnx.max_pool(x, (2, 3), (2, 2), "SAME")
            + nnx.max_pool(x, (2, 9), (2, 2), "SAME") * nnx.avg_pool(x, (2, 2)).sum()
        )

    assert_like_plain_flax(nnx.Sequential(pools), np.random.default_rng(0).integers(0, 2, (3, 7, 8, 2)).astype("f4"))


def test_a_program_that_cannot_be_rewritten_runs_as_it_is_and_says_so(monkeypatch):
    monkeypatch.setitem(rules.LAYERS, "conv_general_dilated", lambda equation, *_: equation.params["renamed"])
    assert_like_plain_flax(Block(nnx.Rngs(0)), np.random.default_rng(0).standard_normal((3, 9, 4), "f4"), leaves=1)


class Block(nnx.Module):
    def __init__(self, rngs):
        self.conv, self.norm = nnx.Conv(4, 4, 3, rngs=rngs), nnx.BatchNorm(4, momentum=0.5, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, x):
        return nnx.elu(self.norm(self.conv(self.dropout(x))))


class Stacked(nnx.Module):
    def __init__(self, how):
        self.how, self.blocks = how, nnx.vmap(lambda key: Block(nnx.Rngs(key)))(jax.random.split(jax.random.key(0), 2))

    def __call__(self, x):
        x = nnx.elu(nnx.avg_pool(x, (2,)))
        if self.how == "vmap":
            return nnx.vmap(lambda block: block(x))(self.blocks)
        call = nnx.remat(lambda block, x: block(x)) if self.how == "remat" else lambda block, x: block(x)
        return nnx.scan(lambda x, block: call(block, x), out_axes=nnx.Carry)(x, self.blocks) + x


@pytest.mark.parametrize("how", ["scan", "remat", "vmap"])
def test_layers_within_a_transformation_are_taken_too(how):
    _, program = assert_like_plain_flax(Stacked(how), np.random.default_rng(0).standard_normal((3, 9, 4), "f4"))
    assert "conv_general_dilated" not in program


@jax.custom_jvp
def relu(x):
    """It has the name and the values of JAX's, but lets all gradients through."""
    return jnp.maximum(x, 0)


relu.defjvps(lambda change, y, x: change)


class Unusual(nnx.Module):
    def __init__(self, rngs):
        self.half, self.norm = nnx.Conv(4, 4, 3, dtype=jnp.bfloat16, rngs=rngs), nnx.BatchNorm(4, rngs=rngs)
        self.conv = nnx.Conv(4, 4, 3, rngs=rngs)

    def __call__(self, x):
        x = self.half(x).astype("f4")
        x = relu(self.conv(self.norm(x, mask=x > -1)))
        return jax.lax.cond(x.sum() > 0, lambda: nnx.avg_pool(x, (2,), padding="SAME"), lambda: x)


def test_what_cannot_be_taken_is_left_as_it_is_and_named_with_its_line():
    x = np.random.default_rng(0).standard_normal((3, 9, 4), "f4")
    rewriter, _ = assert_like_plain_flax(Unusual(nnx.Rngs(0)), x, leaves=3)
    first = Unusual.__call__.__code__.co_firstlineno + 1
    kinds = ("a convolution that is not in float32", "a batch norm that has a mask", "a pool within cond")
    assert rewriter.left == [f"{kind} (test_flax_layers.py, line {first + n})" for n, kind in enumerate(kinds)]
