"""Lanes on simulated devices, with a network small enough to compile many times."""

import copy
import dataclasses
import re

import jax
import numpy as np
import pytest
from flax import nnx

from mijax.engine import autotune, compiling
from mijax.engine.batches import Batches
from mijax.engine.blueprint import Blueprint, Layout
from mijax.engine.lanes import Lanes, over_lanes
from mijax.engine.step import make_optimizer, max_norm
from mijax.engine.task import Task
from mijax.engine.trainer import Trainer, score
from mijax.models.layers import ConvBlock, Dense, Dropout
from mijax.models.tfoc import TfocNet
from mijax.ops.noise import derive, seed_of

pytestmark = pytest.mark.usefixtures("quick_compiling")


class Tiny(nnx.Module):
    def __init__(self, shape, classes, rngs):
        seed = seed_of(rngs.params())
        self.conv, self.dropout = ConvBlock(4, 4, seed, max_norm=0.5, pool=(2, 2)), Dropout(0.3)
        self.head = Dense(8, classes, derive(seed, 1))

    def __call__(self, x):
        return self.head(nnx.tanh(self.conv(x.transpose(0, 2, 3, 1), self.dropout)).reshape(len(x), 8))


TINY = Blueprint("tiny", Tiny, (4, 2, 4), classes=2, trials=100, batch=8, steps=9)
LABELS = np.arange(100) % 2


def make_tasks(count=11):
    """They differ in features, steps per epoch, learning rate and epochs."""
    tasks = []
    for n in range(count):
        batches = Batches([np.arange(20), np.arange(20, 44 + n)], 4, entropy=n)
        rows = (np.arange(60, 80), np.arange(80, 100))
        tasks.append(
            Task(str(n), str(n // 4), batches, LABELS, *rows, 0.01 / (1 + n % 2), epochs=2 + n % 3, patience=9)
        )
    return tasks


class ListSupply:
    def __init__(self, tasks, pause_at=None):
        self.tasks, self.pause_at, self.paused, self.results = list(tasks), pause_at, [], {}

    def take(self):
        return self.tasks.pop(0) if self.tasks else None

    def features(self, task):
        noise = np.random.default_rng(int(task.features)).standard_normal((100, *TINY.shape), np.float32)
        return noise + 0.5 * LABELS[:, None, None, None].astype(np.float32)

    def pretrained(self, task):
        return {}

    def advanced(self, task):
        return self.pause_at is None or task.step < self.pause_at

    def save(self, task, state):
        task.state = copy.deepcopy(state)

    def hand_back(self, task):
        self.paused.append(task)

    def finish(self, task, state, probabilities):
        self.results[task.name] = (task, state, probabilities)


def run(tasks, layout=None, **options):
    supply = ListSupply(tasks, **options)
    Trainer(Lanes(TINY, layout or Layout()), supply).run()
    return supply


@pytest.fixture(scope="module")
def alone():
    return {task.name: run([task]).results[task.name] for task in make_tasks()}


def assert_like_alone(results, alone, names=None):
    for name in names or alone:
        np.testing.assert_allclose(results[name][2], alone[name][2], atol=1e-4)
        assert results[name][0].progress.best_epoch == alone[name][0].progress.best_epoch


@pytest.mark.parametrize(
    "layout",
    [
        Layout(1, 3, cells=2),
        Layout(2, 2, cells=1, scanned=True),
        Layout(4, 1, cells=2, scanned=True),
        Layout(8, 2, cells=3),
        Layout(1, 4, "lax", 2, scanned=True),
    ],
    ids=str,
)
def test_a_lane_trains_like_the_job_alone(layout, alone):
    assert_like_alone(run(make_tasks(), layout).results, alone)


def test_jobs_stopped_on_one_layout_resume_on_another(alone):
    first = run(make_tasks(), Layout(4, 1, cells=2), pause_at=2)
    assert len(first.paused) == 11 and any(task.progress.position for task in first.paused)
    assert_like_alone(run(first.paused, Layout(1, 3, cells=2)).results, alone)


def test_a_diverging_lane_fails_alone(alone):
    tasks = make_tasks(4)
    tasks[1].rate = np.inf
    results = run(tasks, Layout(1, 3, cells=2)).results
    assert results["1"][2] is None
    assert_like_alone(results, alone, "023")


def test_early_stopping_keeps_the_best_weights():
    task = dataclasses.replace(make_tasks()[0], epochs=100, patience=3, rate=0.1)
    task.test = task.validation
    _, state, probabilities = run([task]).results["0"]
    history, best = task.progress.history, task.progress.best_epoch
    assert len(history) == best + 3 < 100
    assert history[best - 1]["val_accuracy"] == max(row["val_accuracy"] for row in history)
    assert score(probabilities, LABELS[task.test])[0] == history[best - 1]["val_loss"] != history[-1]["val_loss"]
    assert np.linalg.norm(state["best"]["conv/kernel"], axis=0).max() == pytest.approx(0.5, abs=1e-5)


def test_auditing_selects_nothing(alone):
    task = dataclasses.replace(make_tasks()[2], audit=True)
    np.testing.assert_array_equal(run([task]).results["2"][2], alone["2"][2])
    assert task.progress.history[task.progress.best_epoch - 1]["test_accuracy"] == score(alone["2"][2], LABELS[80:])[1]


def test_a_program_compiles_once_unless_its_cache_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))
    monkeypatch.setitem(compiling.CPU_OPTIONS, "xla_option_that_was_removed", True)
    lowered, x = [], np.ones(3, np.float32)

    def doubled():
        program = compiling.compiled(
            "double", lambda: lowered.append(1) or jax.jit(lambda x: 2 * x).lower(x), jax.devices()[:1]
        )
        return program(x).tolist(), len(lowered)

    assert doubled() == doubled() == ([2, 2, 2], 1)
    next(tmp_path.rglob("*.xla")).write_bytes(b"damaged")
    assert doubled() == ([2, 2, 2], 2)
    (tmp_path / "compiled").chmod(0o777)  # now others could plant code in it
    assert doubled() == ([2, 2, 2], 3)


def test_a_method_is_tuned_once_and_remembered(tmp_path, monkeypatch):
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))
    speeds = {("winograd", 1): 5, ("lax", 1): 10, ("lax", 4): 30, ("lax", 16): 50, ("lax", 50): 52}
    monkeypatch.setattr(autotune, "trials_per_second", lambda _, layout: speeds.pop((layout.conv, layout.width)))
    for blueprint in (TINY, dataclasses.replace(TINY, shape=(4, 2, 8))):  # a second measurement finds `speeds` empty
        assert autotune.Tuner(None, None).layout(blueprint, 50) == Layout(1, 16, "lax", scanned=True)
    assert autotune.Tuner(3, "winograd").layout(TINY, 50) == Layout(1, 3, "winograd", scanned=True)


@pytest.mark.parametrize("kind", [ValueError, jax.errors.JaxRuntimeError])
def test_a_passing_lack_of_memory_is_not_remembered(kind, tmp_path, monkeypatch):
    def warmed_up(lanes):
        if lanes.layout.width > fitting:
            raise kind("RESOURCE_EXHAUSTED: Failed to allocate request for 4.00GiB")
        return lambda seconds: lanes.layout.width

    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(autotune, "warmed_up", warmed_up)
    for fitting in (4, 64):
        assert autotune.Tuner(None, "lax").layout(TINY, 100).width == fitting
    assert not autotune.out_of_memory(ValueError("shapes differ"))


@pytest.mark.parametrize(
    ("conv", "precision", "products"),
    [("lax", "f32", "HIGHEST"), ("lax", "tf32", "HIGH"), ("lax", "bf16", "HIGH"), ("winograd", "f32", "HIGHEST")],
)
def test_the_tfoc_step_lowers_for_cuda_at_its_precision_without_host_calls(conv, precision, products):
    blueprint = Blueprint("tfoc", TfocNet, (3, 23, 9), 2, 64, 32, 4, precision=precision)
    lanes, feature_table = Lanes(blueprint, Layout(4, 2, conv, scanned=True)), np.zeros((64, 3, 23, 9), np.float32)
    state = jax.eval_shape(lanes.learner.start, feature_table, 0, np.ones(64, bool), np.ones(2, np.uint32))
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct((8, *x.shape), x.dtype), state)
    step, arguments = (
        jax.jit(over_lanes(lanes.learner.train, lanes.mesh, 2)),
        (feature_table, states, lanes.blank_work()),
    )
    exported = jax.export.export(step, platforms=["cuda"])(*arguments)
    module, traced = exported.mlir_module(), str(step.trace(*arguments).jaxpr)
    assert exported.platforms == ("cuda",) and exported.nr_devices == 4
    assert not re.search("all_reduce|all_gather|all_to_all|collective_|callback|infeed|outfeed", module)
    assert "scan[" in traced and "while[" not in traced
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    assert len(lines) > 20 and all(re.search(rf"\b{products}\b", line) for line in lines)


def test_usage_counts_the_steps_of_idle_lanes():
    tasks, layout = make_tasks(3), Layout(1, 2, cells=1, scanned=True)  # 2, 3 and 4 epochs of 6, 7 and 7 steps
    usage = Trainer(Lanes(TINY, layout), ListSupply(tasks)).run()
    assert (usage.job_steps, usage.lane_steps) == (2 * 6 + 3 * 7 + 4 * 7, 2 * 6 * TINY.steps)


def test_a_long_epoch_is_cut_into_equal_scans(alone, monkeypatch):
    monkeypatch.setattr("mijax.engine.lanes.LONGEST_SCAN", 4)
    lanes, supply = Lanes(TINY, Layout(1, 2, scanned=True), cached=False), ListSupply(make_tasks(4))
    Trainer(lanes, supply).run()
    assert lanes.steps == 3
    assert_like_alone(supply.results, alone, "0123")


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs a GPU or TPU")
def test_the_measured_layout_on_an_accelerator_trains_like_one_lane(alone):
    layout = autotune.Tuner(None, None).layout(TINY, 11)
    assert_like_alone(run(make_tasks(), dataclasses.replace(layout, cells=3)).results, alone)


def test_rmsprop_and_max_norm_are_keras():
    rng, optimizer = np.random.default_rng(0), make_optimizer("rmsprop", 1e-3)
    state, velocity = optimizer.init(np.zeros(5, np.float32)), 0
    for gradient in 1e-3 * rng.standard_normal((4, 5), np.float32):
        update, state = optimizer.update(gradient, state)
        velocity = 0.9 * velocity + 0.1 * gradient**2
        np.testing.assert_allclose(update, -1e-3 * gradient / np.sqrt(velocity + 1e-7), rtol=1e-5)
    np.testing.assert_allclose(max_norm(np.array([[3.0, 0.3], [4.0, 0.4]]), 3), [[1.8, 0.3], [2.4, 0.4]], rtol=1e-5)
