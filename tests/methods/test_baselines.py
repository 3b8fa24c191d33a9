"""The closed-form methods against pyRiemann and scikit-learn."""

import dataclasses

import jax
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from scipy import signal, special
from sklearn.covariance import LedoitWolf
from sklearn.cross_decomposition import CCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from studies import table, train, train_in_workers

import mijax
from mijax.decoding.inspection import Inspection
from mijax.features.correlation import canonical_correlations
from mijax.models.lda import shrinkage_lda
from mijax.models.spatial_fits import common_spatial_patterns
from mijax.planning.plan import make_plan
from mijax.trials.balance import trial_weights

SFREQ, CHANNELS = 100, ["F3", "F4", "C3", "Cz", "C4", "P3", "P4", "Oz"]


def mixed(shares, average_reference=True):
    """Each class strengthens one source and adds a wave to it. Eight channels mix the sources."""
    rng = np.random.default_rng(0)
    labels = rng.choice(len(shares), 360, p=shares)
    sources = rng.normal(size=(len(labels), len(CHANNELS), SFREQ))
    sources[np.arange(len(labels)), labels] *= 1.25
    sources[np.arange(len(labels)), labels] += 0.25 * np.sin(np.linspace(0, 2 * np.pi, SFREQ))
    signals = 10 * (np.eye(8) + 0.3 * rng.normal(size=(8, 8))) @ sources
    signals -= average_reference * signals.mean(1, keepdims=True)
    return mijax.Trials(signals, labels, np.repeat(["a", "b", "c"], 120), CHANNELS, SFREQ)


class PooledLda:
    """scikit-learn shrinks each class's covariance on its own, so its estimator is given the residuals of all."""

    def fit(self, x, labels, weighted):
        shares = trial_weights(labels, labels.max() + 1, weighted)
        self.means = np.array([x[labels == code].mean(0) for code in np.unique(labels)])
        self.estimator = LedoitWolf(assume_centered=True).fit((x - self.means[labels]) * np.sqrt(shares)[:, None])
        self.priors = np.bincount(labels, shares)
        return self

    def predict_proba(self, x):
        distances = np.stack([self.estimator.mahalanobis(x - mean) for mean in self.means], 1)
        return special.softmax(np.log(self.priors) - distances / 2, 1)


def oracle(method, trials, training, weighted):
    labels, x = trials.labels.astype(int), trials.cut((0, 1)).astype(float)
    if method == "waveform-lda":
        bins = x.reshape(len(x), -1, 4).mean(2)
        features = StandardScaler().fit(bins[training]).transform(bins)
        return PooledLda().fit(features[training], labels[training], weighted).predict_proba(features)
    filtered = signal.sosfiltfilt(signal.butter(6, (8, 30), "bandpass", fs=SFREQ, output="sos"), x)
    covariances = Covariances("oas").transform(filtered)
    if method == "csp-lda":
        features = CSP(6).fit(covariances[training], labels[training]).transform(covariances)
        features -= features[training].mean(0)
        return PooledLda().fit(features[training], labels[training], weighted).predict_proba(features)
    regression = LogisticRegression(class_weight="balanced" if weighted else None, tol=1e-8, max_iter=2000)
    return (
        make_pipeline(TangentSpace(), regression)
        .fit(covariances[training], labels[training])
        .predict_proba(covariances)
    )


@pytest.mark.parametrize(
    ("method", "shares"),
    [
        *((method, shares) for method in ("riemann-lr", "waveform-lda") for shares in ([0.5, 0.5], [0.6, 0.25, 0.15])),
        ("csp-lda", [0.5, 0.5]),
        ("csp-lda", [0.8, 0.2]),
    ],
)
def test_on_average_referenced_data_the_probabilities_are_the_oracles(method, shares, tmp_path):
    study, trials = mijax.Study(methods=[method], segments=["0-1"]), mixed(shares)
    split = make_plan(study, trials).jobs[0].split
    (job,) = table(train(study, trials, tmp_path, "a"), "results").itertuples()
    expected = oracle(method, trials, split.training_rows, weighted=shares[0] > 0.5)[split.test]
    np.testing.assert_allclose(table(tmp_path).filter(regex="^p_"), expected, atol=2e-3)
    assert job.auc > 0.7


def test_with_many_trials_the_discriminant_is_scikit_learns():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 30_000, p=[0.7, 0.2, 0.1])
    x = (rng.normal(size=(len(labels), 3)) + np.eye(3)[labels]) @ rng.normal(size=(3, 3)) + 0.3 * rng.normal(
        size=(len(labels), 3)
    )
    weights = shrinkage_lda(x, labels, 3, trial_weights(labels, 3, True))
    expected = LinearDiscriminantAnalysis("lsqr", priors=np.ones(3) / 3).fit(x, labels).predict_proba(x)
    np.testing.assert_allclose(
        special.softmax(x @ weights["head/kernel"] + weights["head/bias"], 1), expected, atol=0.01
    )


def test_each_of_several_classes_gets_its_patterns_against_the_rest():
    trials = mixed([1 / 3] * 3)
    covariances, labels = Covariances("oas").transform(trials.signals.astype(float)), trials.labels.astype(int)
    means = np.array([covariances[labels == code].mean(0) for code in range(3)])
    ours = common_spatial_patterns(covariances, labels, 3).T
    theirs = np.concatenate([CSP(2).fit(means, np.arange(3) == code).filters_ for code in range(3)])
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-6)


@pytest.mark.parametrize("channels", [CHANNELS, ["C3"]], ids=["eight", "one"])
def test_aligned_and_with_a_flat_channel_they_still_predict_from_their_checkpoints(channels, tmp_path):
    trials = mixed([0.25] * 4)
    trials.signals[:, -1] = 0
    trials = trials.pick(channels)
    study = mijax.Study(methods=["csp-lda", "riemann-lr", "waveform-lda"], segments=["0-1"], align=True)
    for job in table(train(study, trials, tmp_path, "a"), "results").itertuples():
        stored = table(tmp_path).query("method == @job.method")[["p_0", "p_1", "p_2", "p_3"]]
        checkpoint = mijax.load_checkpoint(tmp_path / job.checkpoint)
        np.testing.assert_allclose(checkpoint.predict(trials.select(["a"])), stored, atol=2e-3)
        assert job.access == "unlabelled" and job.auc > 0.55
        assert np.isfinite(Inspection(checkpoint.path, trials).saliency().values).all()


def test_a_second_process_runs_programs_that_decompose_matrices(tmp_path):
    study = mijax.Study(methods=["riemann-lr"], segments=["0-1"])
    first, second = (table(train_in_workers(study, mixed([0.5, 0.5]), tmp_path / name, "a")) for name in "12")
    assert first.equals(second)


def test_canonical_correlations_are_scikit_learns_also_without_full_rank():
    x = mijax.simulate(1, 1, 4, sfreq=128, paradigm="ssvep", depth=3).cut((0, 2))
    phases = 2 * np.pi * np.arange(256)[:, None] / 128 * np.arange(1, 4)
    correlate = jax.jit(lambda x: canonical_correlations(x, [13, 17], 3, 128.0))
    for row, column in np.ndindex(4, 2):
        waves = np.concatenate([wave((13, 17)[column] * phases) for wave in (np.sin, np.cos)], 1)
        a, b = CCA(1, max_iter=5000, tol=1e-12).fit_transform(x[row].T.astype(float), waves)
        assert correlate(x)[row, column] == pytest.approx(np.corrcoef(a[:, 0], b[:, 0])[0, 1], abs=1e-3)
    np.testing.assert_allclose(correlate(np.concatenate([x, x.sum(1, keepdims=True)], 1)), correlate(x), atol=1e-3)


@pytest.mark.parametrize(
    ("stimuli", "words"),
    [
        (None, "needs each class's flicker"),
        (["up=13"], "class in --stimuli"),
        ({"left": 120}, "too fast"),
        (["13"], "CLASS=HZ"),
    ],
)
def test_bad_stimuli_are_named(stimuli, words, trials):
    with pytest.raises(mijax.InputError, match=words):
        make_plan(mijax.Study(methods=["cca-lda"], stimuli=stimuli), trials)


def test_stated_stimuli_and_those_in_class_names_give_the_same_jobs():
    trials, study = mijax.simulate(2, 1, 16, paradigm="ssvep"), mijax.Study(methods=["cca-lda"])
    stated = [["21Hz=21", "13Hz=13.0", "17Hz=17"], None, ["13Hz=13", "17Hz=17"]]
    keys = [make_plan(dataclasses.replace(study, stimuli=x), trials).jobs[0].key for x in stated]
    assert keys[0] == keys[1] != keys[2]
