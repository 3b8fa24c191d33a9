"""Every method keeps one contract, and has its paper's shapes."""

import dataclasses
import json
import os

import jax
import numpy as np
import pytest
from flax import nnx
from studies import command, table, train

import mijax
from mijax.decoding.inspection import Inspection
from mijax.engine.network import Network
from mijax.methods import BUILT_IN, METHODS, stft_image, stockwell
from mijax.planning.plan import make_plan

heavy = pytest.mark.skipif(not os.environ.get("MIJAX_TEST_HEAVY"), reason="takes minutes; set MIJAX_TEST_HEAVY=1")
TINY_SPECTRA = {"windows": [16], "overlaps": [0.0], "segments": ["1-1.25"], "epochs": 4}
IMAGES = {"weights": "random", "epochs": 3, "batch_sizes": [4], "segments": ["1-2"]}
REDUCED = {
    "tfoc": {"windows": [64], "overlaps": [0.0], "epochs": 8, "segments": ["0-2"]},
    "tfoc-literal": TINY_SPECTRA | {"learning_rates": [1e-4]},
    "tfoc-image": {"epochs": 4},
    "bandpower-lda": {},
    "csp-lda": {"segments": ["1-2"]},
    "riemann-lr": {"segments": ["1-2"]},
    "waveform-lda": {"segments": ["0-2"]},
    "cca-lda": {"stimuli": ["left=13", "right=17"]},
    "stockwell-resnet18": IMAGES,
    "stft-resnet18": IMAGES | {"folds": 2, "epochs": 15, "patience": 15},
    "bandpower-cnn": {"epochs": 6},
    "eegnet": {"epochs": 5, "batch_sizes": [16], "learning_rates": [0.01]},
    "compact": {"epochs": 10, "batch_sizes": [16]},
    "stockwell-squeezenet": IMAGES,
    "stockwell-alexnet": IMAGES | {"learning_rates": [1e-5]},
    "stockwell-inception-resnet": IMAGES,
    "stft-xception": IMAGES | {"folds": 2, "epochs": 15, "patience": 15},  # until its batch statistics have settled
}
HEAVY = ("stockwell-alexnet", "stockwell-inception-resnet", "stft-xception", "stockwell-resnet18", "stft-resnet18")


def shape_of(name, trials=None, **settings):
    plan = make_plan(mijax.Study(methods=[name], weights="random", **settings), trials or mijax.simulate(2, 1, 20))
    return plan.jobs[0].blueprint, plan.cells[0]


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", [pytest.param(m.name, marks=[heavy] * (m.name in HEAVY)) for m in BUILT_IN])
def test_it_trains_reloads_and_repeats_its_predictions(name, trials, tmp_path):
    few = METHODS[name].backbone or name in ("tfoc-literal", "tfoc-image")
    trials = mijax.simulate(2, 1, 12) if few else trials
    if name == "waveform-lda":
        trials = mijax.simulate(3, 2, 30, confounds=["eyes"])
    if name == "cca-lda":
        trials = mijax.simulate(3, 1, 80, paradigm="ssvep", depth=0.6)
        trials = trials.take(np.isin(trials.labels, ["13Hz", "17Hz"]))
        trials = dataclasses.replace(trials, labels=np.where(trials.labels == "13Hz", "left", "right"), numbers=None)
    study = mijax.Study(methods=[name], **REDUCED[name])
    train(study, trials, tmp_path, "sim01", jobs=1, devices=1, conv="lax" if "cnn" in name else None)
    (job,), curves = table(tmp_path, "results").itertuples(), table(tmp_path, "curves")
    if METHODS[name].solve:
        assert curves.val_loss[0] < np.log(2)
    else:
        loss = curves.val_loss if name == "stockwell-alexnet" else curves.loss  # its dropout drowns so few steps
        assert loss.iloc[1:].min() < loss[0]
    checkpoint, rows = mijax.load_checkpoint(tmp_path / job.checkpoint), table(tmp_path)
    own = trials.select(["sim01"])
    tested = own.take(
        np.array([own.session_rows()["sim01", s][n] for s, n in zip(rows.session, rows.trial, strict=True)])
    )
    probabilities = checkpoint.predict(tested)
    np.testing.assert_allclose(probabilities, rows[["p_left", "p_right"]], atol=1e-3)
    np.testing.assert_array_equal(probabilities, checkpoint.predict(tested))
    assert np.ptp(probabilities[:, 0]) > 0
    if not name.startswith("tfoc") and name != "stockwell-squeezenet":  # tfoc has tests of its own
        inspection = Inspection(checkpoint, tested)
        assert inspection.facts()["non_finite"] == 0
        assert inspection.saliency().peak().get("channel") in (own.channels if name != "cca-lda" else [None])


@pytest.mark.parametrize("name", [method.name for method in BUILT_IN if method.backbone])
def test_a_backbone_has_its_published_parameter_count(name):
    counts = {"alexnet": 61_100_840, "squeezenet": 1_235_496, "xception": 22_855_952, "resnet": 55_843_464}
    counts["resnet18"] = 11_689_512
    network = Network(METHODS[name].model, (), 1000)
    assert sum(np.prod(network.shapes[part]) for part in network.trainable) == counts[name.rpartition("-")[2]]


def test_the_papers_shapes():
    def traced(name):
        (blueprint, cell), x = shape_of(name), np.zeros((2, 3, 750), np.float32)
        stored = jax.eval_shape(lambda x: METHODS[name].features(x, cell, 250.0), x)
        assert stored.shape[1:] == blueprint.shape
        return blueprint.shape, jax.eval_shape(blueprint.render, stored)

    stored, rendered = traced("stft-xception")
    assert stored == (3, 16 + 29, 50) and jax.eval_shape(stft_image.side_by_side, rendered).shape == (2, 150, 150)
    assert jax.eval_shape(stockwell.stacked, traced("stockwell-alexnet")[1]).shape == (2, 375, 375)
    assert shape_of("tfoc-image")[0].shape == (3, 23, 5) and shape_of("tfoc-literal")[0].shape == (3, 129, 9)
    literal = Network(METHODS["tfoc-literal"].model, (3, 129, 9), 2)
    assert sum(map(np.prod, literal.shapes.values())) // 10**6 == 114


def test_mu_lies_left_of_beta_and_channels_are_stacked():
    _, cell = shape_of("stft-xception")
    times = np.arange(750, dtype=np.float32) / 250
    signals = np.stack([np.sin(2 * np.pi * 10 * times), 0 * times, np.sin(2 * np.pi * 22 * times)])[None]
    image = jax.jit(lambda x: stft_image.side_by_side(METHODS["stft-xception"].inputs(x, cell, 250.0)))(signals)
    assert (image[0].reshape(3, 50, 2, 75).max((1, 3)) > 0.5).tolist() == [[True, False], [False, False], [False, True]]


@pytest.mark.parametrize("name", ["bandpower-cnn", "eegnet", "compact"])
@pytest.mark.parametrize(("channels", "sfreq", "segment"), [(3, 100, "0-4"), (22, 160, "1-1.2"), (64, 1000, "0-1")])
def test_any_channels_rate_and_classes(name, channels, sfreq, segment):
    signals = np.random.default_rng(0).standard_normal((48, channels, 4 * sfreq), np.float32)
    trials = mijax.Trials(signals, list("abcd") * 12, np.repeat(["x", "y"], 24), list(map(str, range(channels))), sfreq)
    blueprint, cell = shape_of(name, trials, segments=[segment])
    network = Network(blueprint.build, blueprint.shape, 4)

    def logits(x):
        features = METHODS[name].features(x, cell, sfreq)
        assert features.shape[1:] == blueprint.shape
        return network.model(network.init(np.ones(2, np.uint32)))(features)

    assert jax.eval_shape(logits, trials.cut(cell.segment)).shape == (48, 4)


def test_each_method_defaults_to_its_paper_and_can_be_overridden(trials, capsys):
    assert command("methods", "--json") == 0
    listed = {row["method"]: row for row in json.loads(capsys.readouterr().out)["methods"]}
    assert [listed["stft-xception"][name] for name in ("segment", "protocol")] == ["1-4", "within-kfold"]
    blueprint, cell = shape_of("bandpower-cnn", trials)
    assert cell.protocol == "within-holdout" and 5000 <= cell.epochs * blueprint.steps < 5000 + blueprint.steps
    cell = shape_of("stft-xception", protocol="loso", optimizers=["sgdm"], segments=["0-2"])[1]
    assert (cell.protocol, cell.optimizer, cell.segment) == ("loso", "sgdm", (0, 2))


def test_learning_rates_share_one_compiled_program(trials):
    study = mijax.Study(
        methods=["stockwell-alexnet"], weights="random", learning_rates=[1e-3, 1e-4], head_factors=[1, 10]
    )
    assert len({job.blueprint for job in make_plan(study, trials).jobs}) == 1
    assert (
        len({job.blueprint for job in make_plan(dataclasses.replace(study, bands=["8-30", "4-40"]), trials).jobs}) == 2
    )


def test_a_users_model_is_checked_and_an_edit_makes_new_jobs(trials, monkeypatch):
    monkeypatch.setitem(METHODS, "mine", None)

    def keys(gain, outputs=None):
        class Mine(nnx.Module):
            def __init__(self, shape, classes, rngs):
                self.linear = nnx.Linear(shape[0], outputs or classes, rngs=rngs)

            def __call__(self, x):
                return gain * self.linear(nnx.relu(x).mean((2, 3)))

        mijax.register_model("mine", Mine)
        return {job.key for job in make_plan(mijax.Study(methods=["mine"]), trials).jobs}

    assert keys(2.0) == keys(2.0) and not keys(2.0) & keys(3.0)
    with pytest.raises(mijax.InputError, match=r"gives \(3, 5\) for 3 trials of 2 classes"):
        keys(1.0, outputs=5)
    with pytest.raises(mijax.InputError, match="built-in"):
        mijax.register_model("tfoc", None)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_changed_global_makes_new_jobs_without_registering_again(wrap, trials, monkeypatch):
    monkeypatch.setitem(METHODS, "mine", None)
    settings = {}
    amplify = wrap(lambda x: settings["gain"] * x)

    class Mine(nnx.Module):
        def __init__(self, shape, classes, rngs):
            self.linear = nnx.Linear(shape[0], classes, rngs=rngs)

        def __call__(self, x):
            return amplify(self.linear(x.mean((2, 3))))

    def keys(gain):
        settings["gain"] = gain
        return {job.key for job in make_plan(mijax.Study(methods=["mine"]), trials).jobs}

    mijax.register_model("mine", Mine)
    assert keys(2.0) == keys(2.0) and not keys(2.0) & keys(3.0)
