"""The field's networks and FBCSP. tests/peers holds the networks to braindecode's."""

import re

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from studies import builder

import mijax
from mijax.engine.network import Network
from mijax.methods import METHODS
from mijax.models.filter_bank_fit import fit_filter_bank, mutual_information
from mijax.ops.tuning import Tuning, tuned
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study

# With 22 channels, 1,000 samples and four classes, braindecode 1.8.1 has these numbers of parameters.
PARAMETERS = {"shallow": 46084, "eeg-tcnet": 4304, "atcnet": 113732, "conformer": 789572, "tcformer": 77820}
SHORTEST = {"shallow": 99, "eeg-tcnet": 55, "atcnet": 56, "conformer": 99, "tcformer": 56}
KEY = np.ones(2, np.uint32)


def planned(name, trials=None, **settings):
    return make_plan(mijax.Study(methods=[name], **settings), trials or mijax.simulate(2, 1, 20))


@pytest.mark.parametrize("name", PARAMETERS)
def test_it_has_the_published_number_of_parameters(name):
    network = Network(builder(name), (22, 1000), 4)
    assert sum(np.prod(network.shapes[part]) for part in network.trainable) == PARAMETERS[name]


@pytest.mark.parametrize(("name", "samples"), SHORTEST.items())
def test_the_shortest_segment_trains_natively_and_a_shorter_one_is_refused(name, samples):
    assert planned(name, segments=[f"0-{samples / 250}"]).jobs[0].blueprint.table.shape == (3, samples)
    network = Network(builder(name), (1, samples), 5)
    with tuned(Tuning("native")):
        traced = jax.make_jaxpr(lambda x: network.model(network.init(KEY), KEY)(x))(np.zeros((2, 1, samples), "f4"))
    assert (
        traced.out_avals[0].shape == (2, 5)
        and re.search(r"mijax_\w*finish", str(traced))
        and "conv_general" not in str(traced)
    )
    with pytest.raises(
        mijax.InputError, match=f"{name} cannot .* has {samples - 1} samples.* at least {samples / 250}"
    ):
        planned(name, segments=[f"0-{(samples - 1) / 250}"])


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("conformer", {"heads": 7}, "filters, 40, must be a multiple of 7"),
        ("tcformer", {"group_size": 6}, "6, must be a multiple of 4"),
        ("tcformer", {"heads": 16}, "48, must be a multiple of 32"),
        ("tcformer", {"key_heads": 3}, "heads, 4, must be a multiple of 3"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(name, options, cause):
    with pytest.raises(mijax.InputError, match=cause):
        planned(name, model=options)


@pytest.mark.parametrize("sfreq", [160, 250, 512])
def test_every_rate_is_read_at_250_hz(sfreq):
    def wave(rate):
        return np.sin(2 * np.pi * 12 * np.arange(2 * rate) / rate, dtype="f4")

    cell = planned("shallow", segments=["0-2"]).cells[0]
    found = METHODS["shallow"].features.inputs(wave(sfreq)[None, None], cell, sfreq)
    np.testing.assert_allclose(found[0, 0, 125:-125], wave(250)[125:-125], atol=0.03)


def test_the_preset_runs_nine_methods_that_need_no_download():
    plan = make_plan(open_study("networks").study, mijax.simulate(2, 1, 20))
    assert {cell.method for cell in plan.cells} == {*PARAMETERS, "fbcsp-lda", "eegnet", "compact", "bandpower-lda"}


@pytest.mark.parametrize("distance", [0, 1, 3])
def test_mutual_information_is_that_of_two_gaussians(distance):
    own = np.arange(20_000) % 2 == 0
    feature = np.random.default_rng(0).standard_normal(len(own)) + distance * own
    mixed = integrate.quad(lambda x: -(p := stats.norm.pdf([x, x - distance]).mean()) * np.log(p), -9, 12)[0]
    expected = (mixed - stats.norm.entropy()) / np.log(2)
    assert mutual_information(feature, own, np.ones(len(own))) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("channels", "classes"), [(1, 2), (3, 2), (8, 2), (6, 3)])
def test_fbcsp_finds_the_planted_band_and_source(channels, classes):
    rng, labels = np.random.default_rng(0), np.arange(300) % classes
    sources, mixing = rng.standard_normal((300, 9, channels, 100)), rng.standard_normal((channels, channels))
    for code in range(classes - 1):
        sources[labels == code, 4, code] *= 2
    x = (mixing @ sources @ (mixing @ sources).mT / 100).astype("f4")
    weights = fit_filter_bank(x[:200], labels[:200], classes, np.ones(200))
    logits = Network(builder("fbcsp-lda"), x.shape[1:], classes).model(weights)(x[200:])
    assert (logits.argmax(1) == labels[200:]).mean() > 0.93
    used = np.abs(weights["head/kernel"]).sum(1).reshape(len(weights["filters"]), 9, -1)
    assert used[0, 4, -1] > 0 and all(4 <= np.count_nonzero(contrast) <= 8 for contrast in used)
    np.testing.assert_array_equal(used > 0, used[..., ::-1] > 0)
    # This is how much of each source the filter lets through.
    passed = np.abs(weights["filters"][0, 4, :, -1] @ mixing)
    assert passed[0] > 0.95 * np.linalg.norm(passed)
