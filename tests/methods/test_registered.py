"""A user's own model as a method."""

import functools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from studies import checkpoint_of, command, table, train

import mijax
from mijax.methods import METHODS
from mijax.planning.plan import make_plan
from mijax.storage.manifest import make_manifest


@pytest.fixture(autouse=True)
def forget_mine(monkeypatch):
    monkeypatch.setitem(METHODS, "mine", None)


class Mine(nnx.Module):
    gain = 1.0

    def __init__(self, shape, classes, rngs, width=4, dropout=0, *, widths=(2, 3), act=nnx.relu, bias=True):
        self.first = nnx.Linear(math.prod(shape), width, use_bias=bias, rngs=rngs)
        self.dropout, self.last, self.act = nnx.Dropout(dropout, rngs=rngs), nnx.Linear(width, classes, rngs=rngs), act

    def __call__(self, x):
        return self.gain * self.last(self.dropout(self.act(self.first(x.reshape(len(x), -1)))))


def jobs_of(trials, **settings):
    return make_plan(mijax.Study(methods=["mine"], **settings), trials).jobs


def test_its_keyword_arguments_are_its_options(trials, capsys):
    mijax.register_model("mine", functools.partial(Mine, width=6))
    assert command("methods", "--json") == 0
    listed = json.loads(capsys.readouterr().out)["methods"][-1]
    assert listed["options"] == {"width": 6, "dropout": 0, "widths": [2, 3], "bias": True}
    jobs = jobs_of(trials, model="width=6.0,8 dropout=0,0.5 widths=[2,3] bias=true")
    assert [tuple(dict(job.cell.model).values()) for job in jobs[::3]] == [
        (width, dropout, (2, 3), True) for width in (6, 8) for dropout in (0, 0.5)
    ]
    assert [job.key for job in jobs[:3]] == [job.key for job in jobs_of(trials)]
    assert len({job.key for job in jobs}) == 12 and len({job.blueprint for job in jobs}) == 4
    for stated, words in [("act=tanh", "mine has width, dropout"), ("width=wide", "not a number"), ("bias=2", "true")]:
        with pytest.raises(mijax.InputError, match=words):
            jobs_of(trials, model=stated)


def test_an_argument_without_a_default_must_be_stated(trials):
    mijax.register_model("mine", lambda shape, classes, width, *, rngs: Mine(shape, classes, rngs, width))
    assert len(jobs_of(trials, model={"width": [2, 3]})) == 6
    with pytest.raises(mijax.InputError, match="--model width=VALUE"):
        jobs_of(trials)


def test_a_checkpoint_opens_only_with_the_model_that_it_was_trained_in(trials, tmp_path):
    mijax.register_model("mine", Mine, like="bandpower-cnn")
    study = mijax.Study(methods=["mine"], model={"width": 5}, epochs=2, protocol="loso")
    path, own = checkpoint_of(train(study, trials, tmp_path, "sim01"), "mine"), trials.select(["sim01"])
    for harmless in (Mine, functools.partial(Mine, dropout=0.5, width=9)):
        mijax.register_model("mine", harmless, like="bandpower-cnn")
        np.testing.assert_allclose(mijax.load_checkpoint(path).predict(own)[:, 0], table(tmp_path).p_left, atol=1e-4)
    edits = [
        (functools.partial(Mine, act=nnx.gelu), "bandpower-cnn"),
        (functools.partial(Mine, bias=False), "bandpower-cnn"),
        (type("Louder", (Mine,), {"gain": 1.1}), "bandpower-cnn"),
        (lambda shape, classes, rngs: Mine(shape, classes, rngs, 5), "bandpower-cnn"),
        (Mine, "tfoc"),
    ]
    for model, like in edits:
        mijax.register_model("mine", model, like=like)
        with pytest.raises(mijax.InputError, match="another model than the one now named mine"):
            mijax.load_checkpoint(path)


def test_a_users_model_is_checked_and_an_edit_makes_new_jobs(trials):

    def keys(gain, outputs=None):
        class Edited(nnx.Module):
            def __init__(self, shape, classes, rngs):
                self.linear = nnx.Linear(shape[0], outputs or classes, rngs=rngs)

            def __call__(self, x):
                return gain * self.linear(nnx.relu(x).mean((2, 3)))

        mijax.register_model("mine", Edited)
        return {job.key for job in make_plan(mijax.Study(methods=["mine"]), trials).jobs}

    assert keys(2.0) == keys(2.0) and not keys(2.0) & keys(3.0)
    with pytest.raises(mijax.InputError, match=r"gives \(3, 5\) for 3 trials of 2 classes"):
        keys(1.0, outputs=5)
    with pytest.raises(mijax.InputError, match="built-in"):
        mijax.register_model("tfoc", None)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_changed_global_makes_new_jobs_without_registering_again(wrap, trials):
    settings = {}
    amplify = wrap(lambda x: settings["gain"] * x)

    class Edited(nnx.Module):
        def __init__(self, shape, classes, rngs):
            self.linear = nnx.Linear(shape[0], classes, rngs=rngs)

        def __call__(self, x):
            return amplify(self.linear(x.mean((2, 3))))

    def keys(gain):
        settings["gain"] = gain
        return {job.key for job in make_plan(mijax.Study(methods=["mine"]), trials).jobs}

    mijax.register_model("mine", Edited)
    assert keys(2.0) == keys(2.0) and not keys(2.0) & keys(3.0)


def ending_in(last):
    return type("Ending", (Mine,), {"__call__": lambda self, x: last(Mine.__call__(self, x))})


class AlwaysDropping(Mine):
    def __call__(self, x):
        return self.last(self.dropout(self.first(x.reshape(len(x), -1)), deterministic=False))


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (ending_in(nnx.softmax), "gives probabilities"),
        (ending_in(nnx.sigmoid), "gives probabilities"),
        (ending_in(lambda y: y - y.mean(0)), "one trial change another"),
        (functools.partial(AlwaysDropping, width=32, dropout=0.5), "dropout off outside training"),
        (ending_in(nnx.log_softmax), None),
        (ending_in(nnx.relu), None),
    ],
)
def test_a_model_that_would_give_wrong_scores_is_refused_when_it_is_planned(model, fault, trials):
    mijax.register_model("mine", model, like="bandpower-cnn")
    if fault is None:
        assert jobs_of(trials)
        return
    with pytest.raises(mijax.InputError, match=fault):
        jobs_of(trials)


def test_beside_an_accelerator_the_model_is_checked_in_another_process(trials, monkeypatch):
    monkeypatch.setattr("mijax.engine.off_device.has_plugin", lambda: True)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    mijax.register_model("mine", ending_in(nnx.softmax), like="bandpower-cnn")
    with pytest.raises(mijax.InputError, match="mine gives probabilities"):
        jobs_of(trials)


class OrdinaryFlax(nnx.Module):
    def __init__(self, shape, classes, *, rngs):
        self.positions, self.offsets = jnp.sin(jnp.arange(shape[1], dtype=float)), np.linspace(0, 1, shape[1])
        self.norm, self.last = nnx.BatchNorm(shape[1], rngs=rngs), nnx.Linear(math.prod(shape), classes, rngs=rngs)

    def __call__(self, x, train=False):
        x = self.norm(x + self.positions + self.offsets, use_running_average=not train)
        return self.last(x.reshape(len(x), -1))


def test_a_train_flag_keyword_rngs_and_constant_arrays_work(trials, tmp_path):
    mijax.register_model("mine", OrdinaryFlax, like="bandpower-cnn")
    study = mijax.Study(methods=["mine"], epochs=2, protocol="loso")
    checkpoint = mijax.load_checkpoint(checkpoint_of(train(study, trials, tmp_path, "sim01"), "mine"))
    np.testing.assert_allclose(checkpoint.predict(trials.signals[5])[0], table(tmp_path).p_left[5], atol=1e-4)
    weights = checkpoint._fitted.weights
    assert np.abs(weights["norm/mean"]).min() > 0
    np.testing.assert_allclose(weights["positions"], np.sin(np.arange(5)), atol=1e-6)


def test_the_reports_command_names_the_models_file(trials):
    mijax.register_model("mine", Mine, like="bandpower-cnn")
    plan = make_plan(mijax.Study(methods=["mine"], protocol="loso"), trials)
    assert make_manifest(plan, "mijax study")["command"] == f"MIJAX_MODELS={__file__} mijax study"
    assert __file__ in make_manifest(plan, "mijax.run(study)")["command"].splitlines()[0]
