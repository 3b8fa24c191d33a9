"""The authors' recipes, and the settings that they need."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from lane_jobs import TINY, Recorder, make_jobs
from studies import builder

import mijax
from mijax.engine import lane_job
from mijax.engine.blueprint import Layout, Learning
from mijax.engine.lane_job import Course
from mijax.engine.lanes import Lanes
from mijax.engine.network import Network, Restraints
from mijax.engine.optimizers import make_optimizer, updated
from mijax.methods import METHODS
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study

TRIALS = mijax.simulate(2, 1, 20)


def cells(study):
    return {cell.method: cell for cell in make_plan(study, TRIALS).cells}


def test_the_preset_has_the_authors_settings_and_a_flag_overrides_them():
    preset = open_study("authors").study
    found = cells(preset)
    assert dict(found["eeg-tcnet"].model).items() >= {"taps": 32, "dropout": 0.2, "tcn_dropout": 0.3}.items()
    assert found["atcnet"].course.slows_on_plateaus and not found["atcnet"].keeps_last_epoch
    assert (found["conformer"].momentum, found["conformer"].batch_size) == (0.5, 144)
    learning = Learning("adam", "warm-cosine", augmentations=("recombine",), momentum=0.5, l2_penalty=0.001)
    assert found["tcformer"].learning(False) == learning and found["tcformer"].keeps_last_epoch
    assert all(cell.course.patience == cell.epochs for cell in found.values())
    changed = cells(preset.overridden_by(mijax.Study(epochs=3, model={"taps": 16})))["eeg-tcnet"]
    assert changed == found["eeg-tcnet"].changed(epochs=3, model=changed.model)
    assert dict(changed.model) == dict(found["eeg-tcnet"].model) | {"taps": 16}


@pytest.mark.parametrize("settings", [{"recipe": "authors"}, {"momentums": [0.5, 0.8]}])
def test_a_setting_that_the_method_cannot_use_changes_no_job_and_is_named(settings):
    plain, changed = (make_plan(mijax.Study(**own), TRIALS) for own in ({}, settings))
    assert [job.key for job in changed.jobs] == [job.key for job in plain.jobs]
    assert changed.unread.keys() == settings.keys()


@pytest.mark.parametrize(
    ("name", "oracle"), [("adam", optax.adam(0.1, b1=0.5, eps=1e-7)), ("sgdm", optax.sgd(0.1, momentum=0.5))]
)
def test_a_penalty_acts_as_a_part_of_the_loss(name, oracle):
    rng = np.random.default_rng(0)
    ours = make_optimizer(Learning(name, momentum=0.5, l2_penalty=0.3), Restraints({}, {}, {"own": 0.4}), 0.1)
    weights = {part: rng.standard_normal(5, np.float32) for part in ("own", "other")}
    state, oracle_state = ours.init(weights), oracle.init(weights)
    for _ in range(3):
        gradients = {part: rng.standard_normal(5, np.float32) for part in weights}
        whole = {"own": gradients["own"] + 1.1 * weights["own"], "other": gradients["other"] + 0.3 * weights["other"]}
        expected, oracle_state = updated(oracle, weights, oracle_state, whole)
        weights, state = updated(ours, weights, state, gradients)
        np.testing.assert_allclose(list(map(weights.get, expected)), list(expected.values()), rtol=1e-5)


def test_atcnets_bound_holds_each_filter_of_each_convolution():
    network = Network(builder("atcnet", **METHODS["atcnet"].authors["model"]), (3, 500), 2)
    weights = {name: np.ones(network.shapes[name], np.float32) for name in network.trainable}
    optimizer = make_optimizer(Learning("sgdm"), network.restraints)
    found, _ = jax.jit(lambda own: updated(optimizer, own, optimizer.init(own), own))(weights)
    bounded = [name for name in found if (found[name] != 1).any()]
    assert len(bounded) == 7 and network.restraints.penalties == dict.fromkeys(bounded, 0.009) | {"head/kernel": 0.5}
    for name in bounded:  # The spatial filters are 16 × 2 maps, and Keras bounds each of the two depths as a whole.
        filters = np.reshape(found[name], (-1, 2 if name == "front/spatial" else found[name].shape[-1]))
        np.testing.assert_allclose(np.linalg.norm(filters, axis=0), 0.6, rtol=1e-4)


def test_the_rate_falls_a_tenth_for_every_twenty_epochs_without_a_lower_loss():
    job = dataclasses.replace(make_jobs(1)[0], course=Course(1.0, slows_on_plateaus=True))
    job.progress.history = [{"val_loss": loss} for loss in [3, 2, *[2.5] * 19, 1, *[1] * 600]]
    rates = {epoch: job.rate_at(epoch * job.batches.steps) for epoch in (0, 42, 43, 62, 63, 620)}
    assert rates == pytest.approx({0: 1, 42: 1, 43: 0.9, 62: 0.9, 63: 0.81, 620: 0.1})


@pytest.mark.usefixtures("quick_compiling")
def test_a_device_that_runs_ahead_slows_at_the_same_epochs(monkeypatch):
    monkeypatch.setattr(lane_job, "PLATEAU_EPOCHS", 1)

    def trained(layout, slows):
        job = dataclasses.replace(make_jobs(1)[0], course=Course(0.1, epochs=12, patience=12, slows_on_plateaus=slows))
        Recorder().run(Lanes(TINY, layout), [job])
        return [row["val_loss"] for row in job.progress.history]

    alone = trained(Layout(), True)
    np.testing.assert_allclose(trained(Layout(1, 3, cells=2, scanned=True), True), alone, rtol=1e-3)
    assert not np.allclose(trained(Layout(), False), alone, rtol=1e-2)
