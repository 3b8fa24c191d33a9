"""The native layers of the ImageNet networks against `lax` and Flax."""

import jax
import numpy as np
import pytest
from image_cases import IMAGE_CASES, assert_native_is_lax

from mijax.ops import images
from mijax.ops.tuning import Tuning, tuned

pytestmark = pytest.mark.usefixtures("quick_compiling")


@pytest.mark.parametrize("case", IMAGE_CASES, ids=str)
def test_values_and_gradients_are_those_of_lax(case):
    assert_native_is_lax(case)


def test_a_map_that_varies_far_less_than_its_mean_keeps_its_variance():
    x = 100 + 0.01 * np.random.default_rng(0).standard_normal((8, 56, 56, 16), "f4")
    _, mean, variance = images.native_batch_norm(x, np.ones(16, "f4"), np.zeros(16, "f4"), None, 1e-5, False)
    np.testing.assert_allclose(mean, x.mean((0, 1, 2), "f8"), rtol=1e-6)
    np.testing.assert_allclose(variance, x.var((0, 1, 2), "f8"), rtol=1e-4)


def test_nan_shows_and_stays_in_its_image():
    x, kernel = np.ones((2, 8, 8, 16), "f4"), np.ones((3, 3, 16, 16), "f4")
    x[0, 3, 3] = np.nan
    with tuned(Tuning("native")):
        results = [images.max_pool(x), *(images.convolve(x, kernel, stride, (1, 1)) for stride in (1, 2))]
    assert [np.isnan(y).any((1, 2, 3)).tolist() for y in results] == [[True, False]] * 3


@pytest.mark.parametrize(
    ("kernel", "pads", "cause"), [((3, 3, 32, 16), (1, 1), "kernel does not fit"), ((3, 3, 16, 16), (3, 1), "padding")]
)
def test_the_handlers_refuse_wrong_shapes(kernel, pads, cause):
    with tuned(Tuning("native")), pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=cause):
        np.asarray(images.convolve(np.zeros((1, 4, 4, 16), "f4"), np.zeros(kernel, "f4"), 1, pads))
