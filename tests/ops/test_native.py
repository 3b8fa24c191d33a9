"""The native kernels against `lax` and optax."""

import functools
import os
import subprocess
import sys

import jax
import native_cases
import numpy as np
import optax
import pytest
from arm import use_arm
from image_cases import IMAGE_CASES, assert_native_is_lax
from jax import lax
from map_cases import MAP_CASES, require_textbook_results
from native_cases import (
    BUILDS,
    CASES,
    DENSE_CASES,
    STRICT,
    UPDATE_SHAPES,
    Case,
    dense_results,
    update_arrays,
    use_build,
    use_strict_build,
)
from studies import builder

from mijax.engine.autotune import out_of_memory
from mijax.engine.blueprint import Architecture, Blueprint, Kernels, Layout, Table
from mijax.engine.lanes import Lanes
from mijax.engine.network import Network
from mijax.engine.optimizers import max_norm
from mijax.ops.block import conv_block
from mijax.ops.native import calls
from mijax.ops.tuning import Tuning, tuned

pytestmark = pytest.mark.usefixtures("quick_compiling")


@functools.cache
def by_lax(case):
    """The arguments and what `lax` makes of them. dy is zero where rounding could tip a ReLU or a pool."""
    x, kernel, bias, dy = case.arrays()
    sums = np.asarray(lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")))
    (_, height, width, _), tall, wide = dy.shape, min(case.pool[0], case.height), min(case.pool[1], case.width)
    corners = [sums[:, i::tall, j::wide][:, :height, :width] for i in range(tall) for j in range(wide)]
    *_, second, first = np.sort([np.full_like(dy, -np.inf), *corners], 0)
    arrays = (x, kernel, bias, dy * (first - second > 1e-3) * (np.abs(first + bias) > 1e-3))
    return arrays, case.program("lax")(*arrays)


@pytest.mark.slow
@pytest.mark.parametrize("build", BUILDS)
def test_every_vector_width_and_clang_have_the_values_and_gradients_of_lax_and_optax(build, monkeypatch):
    use_strict_build(monkeypatch, build)
    program = CASES[0].program("native").lower(*CASES[0].arrays()).as_text()
    assert f"{build}_block_forward" in program and f"{build}_block_backward" in program
    assert_like_lax_and_optax()


@pytest.mark.slow
def test_so_has_every_kernel_on_arm(monkeypatch):
    arm = use_arm(monkeypatch, STRICT)
    assert_like_lax_and_optax()
    for case in MAP_CASES:
        if case.number < 3:
            require_textbook_results(case, "native")
    assert arm.called == {name for names in calls.HANDLERS.values() for name in names}


def assert_like_lax_and_optax():
    for case in CASES:
        arrays, expected = by_lax(case)
        lowered = case.program("native").lower(*arrays)
        assert "custom_call" in lowered.as_text()
        for ours, theirs in zip(lowered.compile()(*arrays), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=3e-5 * np.abs(theirs).max(), err_msg=str(case))
    for case in DENSE_CASES:
        for ours, theirs in zip(dense_results(case, "native"), dense_results(case, "lax"), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5 * np.abs(theirs).max(), err_msg=str(case))
    for case in IMAGE_CASES:
        assert_native_is_lax(case)
    for shape in UPDATE_SHAPES:
        kernel, squares, gradient = update_arrays(shape)
        optimizer = optax.rmsprop(0.01, decay=0.9, eps=1e-7)
        update, state = optimizer.update(gradient, optax.tree.set(optimizer.init(kernel), nu=squares))
        ours = calls.rmsprop_max_norm(kernel, squares, gradient, 0.01, 0.9, 1e-7, 3)
        np.testing.assert_allclose(ours, [max_norm(kernel + update, 3), optax.tree.get(state, "nu")], 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="preloads the sanitizer's runtime as Linux does")
def test_the_sanitizers_find_nothing():
    compiler = os.environ.get("CXX", "c++")
    runtimes = [
        subprocess.check_output([compiler, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not os.path.isabs(runtimes[0]):
        pytest.skip("the compiler has no libasan")
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    flags = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    done = subprocess.run(
        [sys.executable, native_cases.__file__, *flags], env=environment, capture_output=True, text=True
    )
    count = sum(map(len, (CASES, UPDATE_SHAPES, DENSE_CASES, MAP_CASES, IMAGE_CASES)))
    assert (done.returncode, done.stdout) == (0, f"{count} finite\n"), done.stderr


@pytest.mark.parametrize("case", [CASES[0], CASES[2], CASES[5], CASES[6]], ids=str)
def test_nan_in_any_corner_shows_and_stays_in_its_image(case):
    x, kernel, bias, _ = case.arrays()
    with tuned(Tuning("native")):
        clean = np.asarray(conv_block(x, kernel, bias, case.pool))
        for row, column in [(2, 2), (2, 3), (3, 2), (3, 3)]:
            spoilt = x.copy()
            spoilt[0, row, column, 0] = np.nan
            y = np.asarray(conv_block(spoilt, kernel, bias, case.pool))
            reached = [
                np.arange(at - 1, min(at + 2, side)) // n
                for at, side, n in zip((row, column), np.multiply(y.shape[1:3], case.pool), case.pool, strict=True)
            ]
            assert np.isnan(y[0][np.ix_(*reached)]).all()
            np.testing.assert_array_equal(y[1:], clean[1:])
        np.testing.assert_array_equal(conv_block(x[1:2], kernel, bias, case.pool), clean[1:2])


@pytest.mark.parametrize(
    ("case", "precision"),
    [
        (Case(2, 5, 4, 16, 25, (2, 1)), "f32"),
        (Case(2, 5, 4, 1, 32, (2, 2)), "f32"),
        (Case(2, 7, 7, 32, 32, (3, 3)), "f32"),
        (Case(2, 5, 4, 32, 32, (2, 2)), "bf16"),
    ],
    ids=str,
)
def test_a_layer_that_native_cannot_take_is_left_to_winograd(case, precision):
    def traced(conv):
        with tuned(Tuning(conv, precision)):
            return str(jax.make_jaxpr(lambda *arrays: conv_block(*arrays, case.pool))(*case.arrays()[:3]))

    assert traced("native") == traced("winograd")


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (builder("tfoc"), (1, 2, 1)),
        (builder("tfoc"), (64, 6, 3)),
        (builder("tfoc", filters=64, dropout=0.0), (3, 6, 3)),
        (builder("tfoc-literal"), (3, 5, 2)),
        (builder("tfoc-image"), (3, 23, 40)),
    ],
)
def test_every_layer_of_every_tfoc_is_native(build, shape):
    network, key = Network(build, shape, 2), np.ones(2, np.uint32)
    with tuned(Tuning("native")):
        traced = jax.make_jaxpr(lambda x: network.model(network.init(key), key)(x))(np.zeros((2, *shape), "f4"))
    assert str(traced).count("mijax_block_forward") == 6
    assert "mijax_dense" in str(traced)


def test_saliency_is_that_of_lax():
    network, x = Network(builder("tfoc"), (3, 9, 4), 2), np.random.default_rng(0).standard_normal((3, 3, 9, 4), "f4")
    weights = jax.jit(network.init)(np.ones(2, np.uint32))

    def saliency(conv):
        with tuned(Tuning(conv)):
            return jax.jit(jax.grad(lambda x, weights: network.model(weights)(x)[:, 0].sum()))(x, weights)

    expected = saliency("lax")
    np.testing.assert_allclose(saliency("native"), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("x", "kernel", "bias", "pool", "cause"),
    [
        ((1, 4, 4, 32), (3, 3, 64, 32), 32, (1, 1), "kernel does not fit x"),
        ((1, 4, 4, 32), (3, 3, 32, 64), 32, (1, 1), "y does not fit x"),
        ((1, 4, 4, 16), (3, 3, 16, 32), 32, (1, 1), "multiples of 32"),
        ((1, 4, 4, 32), (3, 3, 32, 32), 32, (3, 1), "1 or 2"),
        ((1, 4, 4, 32), (9, 32, 32), 32, (1, 1), "four axes"),
    ],
)
def test_the_handlers_refuse_wrong_shapes(x, kernel, bias, pool, cause):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=cause):
        np.asarray(calls.native_block(*(np.zeros(shape, "f4") for shape in (x, kernel, bias)), np.uint32(0), pool, 0.0))


def test_a_failed_allocation_is_an_error_that_the_engine_knows(tmp_path, monkeypatch):
    (tmp_path / "refuse.h").write_text(
        "#include <new>\ninline void* operator new(std::size_t, std::align_val_t) { throw std::bad_alloc(); }\n"
    )
    use_build(monkeypatch, "starved", ["-O0", "-Wl,-Bsymbolic", "-include", str(tmp_path / "refuse.h")])
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError)) as caught:
        jax.block_until_ready(CASES[3].program("native")(*CASES[3].arrays()))
    assert out_of_memory(caught.value)


@pytest.fixture(scope="module")
def steps():
    """(lowering, features) → tfoc's scores and state after two steps."""
    blueprint = Blueprint(Architecture("tfoc", builder("tfoc"), kernels=Kernels.NATIVE), Table(16, (2, 5, 3)), 2, 8, 2)
    lanes = {conv: Lanes(blueprint, Layout(conv=conv)) for conv in ("native", "lax")}

    def train(conv, features):
        lanes[conv].set_features(0, features)
        lanes[conv].start(0, 0, np.arange(8), np.ones(2, np.uint32))
        work, fresh = lanes[conv].blank_work(), lanes[conv].read(0)["weights"]
        work["rows"].flat, work["labels"].flat, work["count"][:], work["rate"][:] = range(16), [0, 1], 2, 1e-4
        return lanes[conv].train(work)[0, :2], lanes[conv].read(0) | {"fresh": fresh}

    return train


def test_training_steps_are_those_of_lax_and_optax(steps):
    features = np.random.default_rng(0).standard_normal((16, 2, 5, 3), "f4")
    (scores, state), (expected_scores, expected) = steps("native", features), steps("lax", features)
    np.testing.assert_allclose(scores, expected_scores, rtol=1e-3)
    for name, weights in expected["weights"].items():
        moved = np.abs(weights - expected["fresh"][name]).mean()
        assert np.abs(state["weights"][name] - weights).mean() < 0.01 * moved, name
    for name, squares in expected["optimizer"].items():
        np.testing.assert_allclose(state["optimizer"][name], squares, atol=0.01 * squares.max())


def test_nan_reaches_the_loss_that_fails_a_job(steps):
    features = np.random.default_rng(0).standard_normal((16, 2, 5, 3), "f4")
    features[12, 0, 2] = np.nan
    assert list(np.isnan(steps("native", features)[0][:, 0])) == [False, True]
