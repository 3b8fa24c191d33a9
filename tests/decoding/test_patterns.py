"""The spatial patterns of a model's filters find a planted source."""

import json

import numpy as np
import pytest
from caps import CAP, spread
from flax import nnx
from mne.decoding import CSP
from scipy import signal
from studies import checkpoint_of, command, train

import mijax
from mijax.decoding.inspection import Inspection
from mijax.methods import METHODS
from mijax.reading.formats.npz import export

SFREQ, HZ = 125, 20


@pytest.fixture(scope="module")
def planted():
    """A rhythm under P4 halves in left trials. A stronger one under Cz tells nothing, so a filter must cancel it."""
    rng, labels = np.random.default_rng(0), np.tile(["left", "right"], 90)
    band = signal.butter(2, (HZ - 2, HZ + 2), "bandpass", fs=SFREQ, output="sos")
    telling, other = signal.sosfilt(band, rng.standard_normal((2, 180, 1, 2 * SFREQ)))
    signals = 5 * rng.standard_normal((180, len(CAP), 2 * SFREQ)) + 120 * spread("Cz", 0.07)[:, None] * other
    signals += np.where(labels == "left", 30, 60)[:, None, None] * spread("P4")[:, None] * telling
    return mijax.Trials(signals.astype("f4"), labels, np.repeat(["s1", "s2", "s3"], 60), CAP, SFREQ)


def trained(method, trials, out, **settings):
    study = mijax.Study(methods=[method], segments=["0-2"], bands=["8-30"], **settings)
    return checkpoint_of(train(study, trials, out, "s1"), method, "s1")


def likeness(first, second):
    return abs(np.corrcoef(first, second)[0, 1])


@pytest.mark.parametrize(
    "method",
    [
        "csp-lda",
        "riemann-lr",
        "compact",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("eegnet", "shallow")),
    ],
)
def test_the_most_telling_filter_shows_the_source(method, planted, tmp_path):
    best = Inspection(trained(method, planted, tmp_path, epochs=60), planted).patterns()[0]
    facts = best.facts()
    sources, values = np.c_[spread("P4"), spread("Cz", 0.07)], list(best.values.values())
    assert likeness(sources @ np.linalg.lstsq(sources, values)[0], values) > 0.9
    # A network's filter passes some of the other rhythm, which only its later layers take out.
    assert likeness(sources[:, 0], values) > (0.9 if best.gains is None else 0.5)
    assert (facts["peak_channel"], facts["weakest_in"], facts["peak_hz"]) == ("P4", "left", pytest.approx(HZ, abs=2))
    assert (best.gains is None) == (method in ("csp-lda", "riemann-lr"))


def test_inspect_draws_the_pattern_that_mne_finds_and_not_the_filter(planted, tmp_path, capsys):
    path = trained("csp-lda", planted, tmp_path / "run")
    export(planted, tmp_path / "trials.npz")
    capsys.readouterr()
    assert command("inspect", path, "--data", tmp_path / "trials.npz", "--out", tmp_path / "a.svg", "--json") == 0
    best = json.loads(capsys.readouterr().out)["patterns"][0]
    filtered = signal.sosfiltfilt(signal.butter(4, (8, 30), "bandpass", fs=SFREQ, output="sos"), planted.signals)
    theirs = CSP(1).fit(filtered, planted.labels)
    assert likeness(list(best["pattern"].values()), theirs.patterns_[0]) > 0.98
    assert likeness(theirs.filters_[0], theirs.patterns_[0]) < 0.98
    assert f"Filter {best['filter']} (" in (tmp_path / "a.svg").read_text()


def test_a_temporal_response_is_scipys(planted, tmp_path, request):
    class Front(nnx.Module):
        """Its filters are fixed."""

        def __init__(self, shape, classes, rngs):
            self.head = nnx.Linear(1, classes, rngs=rngs)

        def spatial_filters(self):
            return taps[:, None, None] * spread("P4")[:, None]

        def __call__(self, x):
            return self.head(x.std((1, 2))[:, None])

    taps = signal.firwin(21, (15, 25), pass_zero=False, fs=SFREQ)
    mijax.register_model("fixed-front", Front, like="shallow")
    request.addfinalizer(lambda: METHODS.pop("fixed-front"))
    inspection = Inspection(trained("fixed-front", planted, tmp_path, epochs=1), planted)
    (pattern,) = inspection.patterns()
    rate = 1 / np.diff(inspection.axes["time"][:2])[0]
    expected = abs(signal.freqz(taps, worN=pattern.hz, fs=rate)[1])
    assert pattern.gains == pytest.approx(expected / expected.max(), abs=1e-5)
