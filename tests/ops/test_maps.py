"""The operations on maps against their textbook forms, in values and gradients."""

import jax
import numpy as np
import pytest
from map_cases import MAP_CASES, SEED, Draw, MapCase, require_textbook_results, textbook
from native_cases import BUILDS, use_strict_build

from mijax.ops.maps import fast
from mijax.ops.maps.plain import ACTIVATIONS, Finish, Norm
from mijax.ops.tuning import Tuning, tuned

pytestmark = pytest.mark.usefixtures("quick_compiling")


@pytest.mark.parametrize("case", MAP_CASES, ids=lambda case: f"{case.operation}-{case.number}")
def test_both_lowerings_give_the_textbooks_values_and_gradients(case):
    require_textbook_results(case, "lax")
    require_textbook_results(case, "native")


@pytest.mark.parametrize("number", [0, 2])
def test_a_front_that_filters_again_for_its_gradient_gives_the_same(number, monkeypatch):
    monkeypatch.setattr(fast, "CACHED_VALUES", 0)
    require_textbook_results(MapCase("convolve_and_finish", number), "native")


@pytest.mark.slow
@pytest.mark.parametrize("build", BUILDS)
def test_so_do_every_vector_width_and_clang(build, monkeypatch):
    use_strict_build(monkeypatch, build)
    for case in MAP_CASES:
        if case.number in (1, 2):
            require_textbook_results(case, "native")


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_an_activation_is_exact_over_its_whole_range_and_passes_nan_on(name):
    x = np.concatenate([np.linspace(-30, 30, 4091), [-1e4, -100, 100, 1e4, np.nan]]).astype("f4").reshape(1, -1, 16)
    norm = Norm(*np.array([[1], [0], [0], [1]], "f4"))
    with tuned(Tuning("native")):
        found = fast.finish(x, norm, SEED, Finish(False, 0.0, name, 1, 0.0))[0]
    np.testing.assert_allclose(found, ACTIVATIONS[name](x), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("operation", ["convolve", "layer_norm", "attend", "filter_and_mix", "long_convolve"])
def test_a_trial_of_nan_shows_and_spoils_no_other(operation):
    (x, *others), settings = getattr(Draw(0), operation)()
    operation = operation.removeprefix("long_")
    with tuned(Tuning("native")):
        clean = np.asarray(getattr(fast, operation)(x, *others, *settings))
        x[..., 3] = np.nan
        spoilt = np.asarray(getattr(fast, operation)(x, *others, *settings))
    assert np.isnan(spoilt[..., 3]).mean() > 0.8
    np.testing.assert_array_equal(np.delete(spoilt, 3, 2), np.delete(clean, 3, 2))


def test_lanes_give_what_single_jobs_give():
    (x, kernel, bias), settings = Draw(1).convolve()
    with tuned(Tuning("native")):
        stacked = jax.vmap(lambda kernel: fast.convolve(x, kernel, bias, *settings))(np.stack([kernel, -kernel]))
    np.testing.assert_allclose(stacked[0], textbook(MapCase("convolve", 1))[0], atol=1e-4)
    np.testing.assert_allclose(stacked.mean(0) - bias[:, None, None], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("x", "kernel", "bias", "cause"),
    [((6, 9, 16), (3, 4, 8), 8, "groups"), ((6, 9, 16), (3, 2, 8), 8, "groups"), ((6, 9, 16), (3, 6, 8), 7, "shape")],
)
def test_the_handlers_refuse_wrong_shapes(x, kernel, bias, cause):
    with tuned(Tuning("native")), pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=cause):
        np.asarray(fast.convolve(*(np.zeros(shape, "f4") for shape in (x, kernel, bias)), (0, 0)))
