import jax
import numpy as np
import pytest
from jax import lax

from mijax.ops.conv import conv3x3, conv3x3_max_pool, conv_by_patches
from mijax.ops.noise import derive, dropout, he_uniform
from mijax.ops.products import tall_product
from mijax.ops.tuning import Tuning, tuned
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study

pytestmark = pytest.mark.usefixtures("quick_compiling")

SIZES = [(1, 1), (1, 7), (6, 1), (2, 2), (2, 3), (3, 4), (5, 6), (11, 13), (23, 27)]
SIZES += [tuple(map(int, np.random.default_rng(seed).integers(1, 20, 2))) for seed in range(5)]


def plain_conv(x, kernel):
    return lax.conv(x.transpose(3, 0, 1, 2), kernel.transpose(3, 2, 0, 1), (1, 1), "SAME").transpose(1, 2, 3, 0)


def plain_pooled(x, kernel):
    window = (1, min(2, x.shape[1]), min(2, x.shape[2]), 1)
    return lax.reduce_window(plain_conv(x, kernel), -np.inf, lax.max, window, window, "VALID")


def value_and_gradients(function, x, kernel):
    @jax.jit
    def run(x, kernel):
        y, pull_back = jax.vjp(function, x, kernel)
        return y, *pull_back(np.random.default_rng(0).standard_normal(y.shape, np.float32))

    return run(x, kernel)


def largest_error(ours, plain, tuning, size, inputs):
    rng = np.random.default_rng(size)
    x, kernel = rng.standard_normal((inputs, *size, 3), np.float32), rng.standard_normal((3, 3, inputs, 6), np.float32)
    with tuned(tuning):
        results = value_and_gradients(ours, x, kernel)
    pairs = list(zip(results, value_and_gradients(plain, x, kernel), strict=True))
    assert all(a.shape == b.shape for a, b in pairs)
    return max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize(("ours", "plain"), [(conv3x3, plain_conv), (conv3x3_max_pool, plain_pooled)])
def test_winograd_has_the_values_and_gradients_of_lax_conv(ours, plain, size):
    assert largest_error(ours, plain, Tuning("winograd"), size, 5) < 2e-5


@pytest.mark.parametrize("size", [(1, 5), (7, 9)], ids=str)
@pytest.mark.parametrize(("conv", "inputs"), [("winograd", 1), ("winograd", 3), ("lax", 5), ("patches", 5)])
def test_so_have_the_other_lowerings(conv, inputs, size):
    assert largest_error(conv3x3_max_pool, plain_pooled, Tuning(conv), size, inputs) < 2e-5


@pytest.mark.parametrize("conv", ["winograd", "lax", "patches"])
def test_bf16_is_coarser_but_close(conv):
    assert 1e-4 < largest_error(conv3x3, plain_conv, Tuning(conv, "bf16"), (6, 7), 8) < 0.1


def test_the_tall_product_has_the_gradients_of_a_product():
    x, kernel = (np.random.default_rng(0).standard_normal(shape, np.float32) for shape in ((50, 7), (7, 3)))
    pairs = zip(*(value_and_gradients(f, x, kernel) for f in (tall_product, jax.numpy.matmul)), strict=True)
    for ours, plain in pairs:
        np.testing.assert_allclose(ours, plain, atol=1e-5)


def test_dropout_masks_have_the_rate_and_are_independent():
    first, second = (np.asarray(dropout(np.ones(200_000, np.float32), 0.4, derive(np.uint32(7), n))) for n in (0, 1))
    assert (first == 0).mean() == pytest.approx(0.4, abs=0.005)
    assert first.mean() == pytest.approx(1, abs=0.01)
    assert all(abs(np.corrcoef(first, other)[0, 1]) < 0.01 for other in (second, np.roll(first, 1), np.roll(first, 32)))


def test_he_uniform_is_keras():
    kernel, bound = np.asarray(he_uniform(np.uint32(1), (3, 3, 64, 128))), (6 / (9 * 64)) ** 0.5
    assert np.quantile(kernel, [0, 0.25, 0.5, 1]) / bound == pytest.approx([-1, -0.5, 0, 1], abs=0.02)


def test_the_fast_path_takes_every_size_in_the_full_grid(trials):
    shapes = {job.blueprint.table.shape for job in make_plan(open_study("full-grid").study, trials).jobs}
    lengths = {max(n >> depth, 1) for c, rows, frames in shapes for n in (rows, c * frames) for depth in range(3)}
    with tuned(Tuning("winograd")):
        for length in lengths:
            x, kernel = np.zeros((4, 1, length, 1), np.float32), np.zeros((3, 3, 4, 4), np.float32)
            traced = jax.make_jaxpr(jax.grad(lambda x, k: conv3x3_max_pool(conv3x3(x, k), k).sum()))(x, kernel)
            assert traced.out_avals[0].shape == x.shape and "conv_general_dilated" not in str(traced)


@pytest.mark.parametrize(("sides", "stride", "pad"), [((3, 3), 1, 1), ((7, 7), 2, 3), ((1, 7), 1, 0), ((11, 11), 4, 2)])
def test_patches_are_any_convolution_of_lax(sides, stride, pad):
    rng, padding = np.random.default_rng(0), [(pad, pad)] * 2
    x, kernel = rng.standard_normal((2, 14, 17, 3), "f4"), rng.standard_normal((*sides, 3, 4), "f4")
    expected = jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, padding, None, None, ("NHWC", "HWIO", "NHWC"))
    np.testing.assert_allclose(jax.jit(lambda x: conv_by_patches(x, kernel, stride, padding))(x), expected, atol=1e-4)
