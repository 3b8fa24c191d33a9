"""Every method keeps one contract, and has its paper's shapes."""

import dataclasses
import json
import os

import jax
import numpy as np
import pytest
from studies import builder, command, outcomes, table, train

import mijax
from mijax.decoding.inspection import Inspection
from mijax.engine.network import Network
from mijax.methods import BUILT_IN, METHODS
from mijax.methods.imagenet import stft_image, stockwell
from mijax.ops.tuning import Tuning, tuned
from mijax.planning.plan import make_plan

heavy = pytest.mark.skipif(not os.environ.get("MIJAX_TEST_HEAVY"), reason="takes minutes; set MIJAX_TEST_HEAVY=1")
TINY_SPECTRA = {"windows": [16], "overlaps": [0.0], "segments": ["1-1.25"], "epochs": 4}
IMAGES = {
    "weights": "random",
    "batch_sizes": [4],
    "segments": ["1-2"],
    "protocol": "loso",
    "epochs": 16,
    "patience": 16,
}
STOCKWELL = IMAGES | {"bands": ["8-14"], "head_factors": [100]}
WAVES = {"epochs": 30, "patience": 30, "batch_sizes": [16], "learning_rates": [0.005], "segments": ["1-2"]}
REDUCED = {
    "tfoc": {"windows": [64], "overlaps": [0.0], "epochs": 8, "segments": ["0-2"]},
    "tfoc-literal": TINY_SPECTRA | {"learning_rates": [1e-4]},
    "tfoc-image": {"epochs": 4},
    "bandpower-lda": {},
    "csp-lda": {"segments": ["1-2"]},
    "riemann-lr": {"segments": ["1-2"]},
    "waveform-lda": {"segments": ["0-2"]},
    "cca-lda": {"stimuli": ["left=13", "right=17"]},
    "bandpower-cnn": {"epochs": 20},
    "eegnet": {"epochs": 15, "batch_sizes": [8], "learning_rates": [0.01], "segments": ["1-2"]},
    "fbcsp-lda": {"segments": ["1-2"]},
    "shallow": WAVES,
    "eeg-tcnet": WAVES | {"epochs": 150, "patience": 150, "model": {"tcn_blocks": 1}},
    "atcnet": WAVES | {"model": {"tcn_blocks": 1}},
    "conformer": WAVES | {"model": {"layers": 1}, "learning_rates": [0.002]},
    "tcformer": WAVES | {"model": {"layers": 1, "tcn_blocks": 1, "filters": 8}},
    "compact": {"epochs": 10, "batch_sizes": [16]},
    "stockwell-squeezenet": STOCKWELL,
    "stockwell-alexnet": STOCKWELL | {"learning_rates": [1e-5]},
    "stockwell-resnet18": STOCKWELL | {"head_factors": [10]},
    "stockwell-inception-resnet": STOCKWELL | {"head_factors": [10]},
    "stft-resnet18": IMAGES,
    "stft-xception": IMAGES,
}
HEAVY = ("stockwell-alexnet", "stockwell-inception-resnet", "stft-xception", "stockwell-resnet18", "stft-resnet18")


def shape_of(name, trials=None, **settings):
    plan = make_plan(mijax.Study(methods=[name], weights="random", **settings), trials or mijax.simulate(2, 1, 20))
    return plan.jobs[0].blueprint, plan.cells[0]


def simulated_for(name):
    """Trials with a strong effect of the kind that the method looks for."""
    if name == "waveform-lda":
        trials = mijax.simulate(3, 2, 30, confounds=["eyes", "visual"])
        return trials.pick(["F7", "F8", "O1", "O2"])
    if name == "cca-lda":
        trials = mijax.simulate(3, 1, 80, paradigm="ssvep", depth=0.9)
        trials = trials.take(np.isin(trials.labels, ["13Hz", "17Hz"]))
        return dataclasses.replace(trials, labels=np.where(trials.labels == "13Hz", "left", "right"), numbers=None)
    return mijax.simulate(2, 1, 16 if REDUCED[name].get("weights") else 40, interval=(0, 4), depth=0.95)


def conv_of(name):
    return "lax" if "cnn" in name else None


def decodes(labels, probabilities):
    """Accuracy alone would not do: on so strong an effect, an untrained network is sometimes right by luck."""
    likelihoods = np.where(labels == "left", *np.transpose(probabilities))
    return (likelihoods > 0.5).mean() >= 0.85 and -np.log(likelihoods).mean() < 0.4


@pytest.mark.parametrize("name", [name for name, x in REDUCED.items() if "epochs" in x and "weights" not in x])
def test_the_contract_is_not_met_by_a_network_that_learns_nothing(name):
    study, trials = mijax.Study(methods=[name], **REDUCED[name] | {"learning_rates": [1e-20]}), simulated_for(name)
    (outcome,) = outcomes(study, trials, "sim01", jobs=1, conv=conv_of(name) or "native")
    assert not decodes(trials.labels[outcome.job.split.test], outcome.probabilities)


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("name", [pytest.param(m.name, marks=[heavy] * (m.name in HEAVY)) for m in BUILT_IN])
def test_it_decodes_the_simulator_reloads_and_repeats_its_predictions(name, tmp_path):
    study, trials = mijax.Study(methods=[name], **REDUCED[name]), simulated_for(name)
    rows = table(train(study, trials, tmp_path, "sim01", jobs=1, conv=conv_of(name)))
    assert decodes(rows.label, rows[["p_left", "p_right"]].to_numpy())
    (job,) = table(tmp_path, "results").itertuples()
    checkpoint = mijax.load_checkpoint(tmp_path / job.checkpoint)
    own = trials.select(["sim01"])
    tested = own.take(
        np.array([own.session_rows()["sim01", s][n] for s, n in zip(rows.session, rows.trial, strict=True)])
    )
    probabilities = checkpoint.predict(tested)
    np.testing.assert_allclose(probabilities, rows[["p_left", "p_right"]], atol=1e-3)
    np.testing.assert_array_equal(probabilities, checkpoint.predict(tested))
    assert np.ptp(probabilities[:, 0]) > 0
    if not name.startswith("tfoc") and name != "stockwell-squeezenet":  # tfoc has tests of its own
        inspection = Inspection(checkpoint.path, tested)
        assert inspection.facts()["non_finite"] == 0
        assert inspection.saliency().peak().get("channel") in (own.channels if name != "cca-lda" else [None])


# These stand for every kind of model. The others differ only in the layers that the gradient passes.
FINE_TUNED = ("csp-lda", "riemann-lr", "fbcsp-lda", "compact", "tfoc", "eegnet")


@pytest.mark.timeout(3600)
@pytest.mark.filterwarnings("ignore:.*before its calibration")
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *(
            pytest.param(m.name, {}, marks=[heavy] * (m.name not in FINE_TUNED))
            for m in BUILT_IN
            if m.name not in HEAVY
        ),
        pytest.param("stft-resnet18", {"freeze": True}, marks=heavy),
    ],
)
def test_fine_tuning_moves_it_towards_the_calibration_labels(name, changes, tmp_path):
    """The new person's labels are swapped, so whatever the model learns of them must make it less sure."""
    trials = simulated_for(name)
    swapped = np.where(trials.labels == "left", "right", "left")
    trials = dataclasses.replace(trials, labels=np.where(trials.subjects == "sim01", swapped, trials.labels))
    study = mijax.Study(methods=[name], adapt=["align", "finetune"], calibration=[10], **REDUCED[name] | changes)
    rows = table(train(study, trials, tmp_path, "sim01"))
    losses = -np.log(np.where(rows.label == "left", rows.p_left, rows.p_right) + 1e-37).reshape(2, -1).mean(1)
    if "weights" not in REDUCED[name]:
        assert losses[1] < losses[0] - 0.01
        return
    # An ImageNet network has only six trials left to be scored on, so it is judged on those that it learnt from.
    model, first = mijax.load_checkpoint(tmp_path / rows.checkpoint[0]), trials.take(np.arange(10))
    left = first.labels == "left"
    before, after = (model.adapt(first, unlabelled=x).predict(first) for x in (True, False))
    assert np.log(after / before)[left, 0].mean() + np.log(after / before)[~left, 1].mean() > 0.005


@pytest.mark.parametrize("name", [method.name for method in BUILT_IN if hasattr(method, "backbone")])
def test_a_backbone_has_its_published_parameter_count(name):
    counts = {"alexnet": 61_100_840, "squeezenet": 1_235_496, "xception": 22_855_952, "resnet": 55_843_464}
    counts["resnet18"] = 11_689_512
    network = Network(METHODS[name].model.build, (), 1000)
    assert sum(np.prod(network.shapes[part]) for part in network.trainable) == counts[name.rpartition("-")[2]]


@pytest.mark.parametrize("name", ["tfoc-image", "bandpower-cnn", "stockwell-squeezenet", "stft-resnet18", "eegnet"])
def test_under_patches_a_network_has_no_convolution_for_lanes_to_group(name):
    blueprint = shape_of(name, protocol="loso")[0]
    network, key = Network(blueprint.architecture.build, blueprint.table.input_shape, 2), np.ones(2, np.uint32)
    x = jax.ShapeDtypeStruct((2, *blueprint.table.input_shape), "f4")
    with tuned(Tuning("patches")):
        traced = str(jax.make_jaxpr(lambda x: network.model(network.init(key), key)(x))(x))
    assert "dot_general" in traced and "conv_general" not in traced


def test_the_papers_shapes():
    def traced(name):
        (blueprint, cell), x = shape_of(name), np.zeros((2, 3, 750), np.float32)
        stored = jax.eval_shape(lambda x: METHODS[name].features.compute(x, cell, 250.0), x)
        assert stored.shape[1:] == blueprint.table.shape
        return blueprint.table.shape, jax.eval_shape(blueprint.table.render, stored)

    stored, rendered = traced("stft-xception")
    assert stored == (3, 16 + 29, 50) and jax.eval_shape(stft_image.side_by_side, rendered).shape == (2, 150, 150)
    assert jax.eval_shape(stockwell.stacked, traced("stockwell-alexnet")[1]).shape == (2, 375, 375)
    assert shape_of("tfoc-image")[0].table.shape == (3, 23, 5) and shape_of("tfoc-literal")[0].table.shape == (
        3,
        129,
        9,
    )
    literal = Network(builder("tfoc-literal"), (3, 129, 9), 2)
    assert sum(map(np.prod, literal.shapes.values())) // 10**6 == 114


def test_mu_lies_left_of_beta_and_channels_are_stacked():
    _, cell = shape_of("stft-xception")
    times = np.arange(750, dtype=np.float32) / 250
    signals = np.stack([np.sin(2 * np.pi * 10 * times), 0 * times, np.sin(2 * np.pi * 22 * times)])[None]
    image = jax.jit(lambda x: stft_image.side_by_side(METHODS["stft-xception"].features.inputs(x, cell, 250.0)))(
        signals
    )
    assert (image[0].reshape(3, 50, 2, 75).max((1, 3)) > 0.5).tolist() == [[True, False], [False, False], [False, True]]


@pytest.mark.parametrize("name", ["bandpower-cnn", "eegnet", "compact"])
@pytest.mark.parametrize(("channels", "sfreq", "segment"), [(3, 100, "0-4"), (22, 160, "1-1.2"), (64, 1000, "0-1")])
def test_any_channels_rate_and_classes(name, channels, sfreq, segment):
    signals = np.random.default_rng(0).standard_normal((48, channels, 4 * sfreq), np.float32)
    trials = mijax.Trials(signals, list("abcd") * 12, np.repeat(["x", "y"], 24), list(map(str, range(channels))), sfreq)
    blueprint, cell = shape_of(name, trials, segments=[segment])
    network = Network(blueprint.architecture.build, blueprint.table.shape, 4)

    def logits(x):
        features = METHODS[name].features.compute(x, cell, sfreq)
        assert features.shape[1:] == blueprint.table.shape
        return network.model(network.init(np.ones(2, np.uint32)))(features)

    assert jax.eval_shape(logits, trials.cut(cell.segment)).shape == (48, 4)


def test_each_method_defaults_to_its_paper_and_can_be_overridden(trials, capsys):
    assert command("methods", "--json") == 0
    listed = {row["method"]: row for row in json.loads(capsys.readouterr().out)["methods"]}
    assert [listed["stft-xception"][name] for name in ("segment", "protocol")] == ["1-4", "within-kfold"]
    blueprint, cell = shape_of("bandpower-cnn", trials)
    assert (
        cell.protocol == "within-holdout" and 5000 <= cell.epochs * blueprint.epoch_steps < 5000 + blueprint.epoch_steps
    )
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
