"""`mijax.Classifier`, with the real scikit-learn, MNE and MOABB."""

import dataclasses
import inspect
import os
import pickle

import jax
import mne
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks
from studies import LDA, SMALL, command, outcomes, table

import mijax
from mijax.engine.compiling import tally
from mijax.methods import METHODS
from mijax.settings.study import SWEEPS

CHANNELS = ["C3", "Cz", "C4"]


def lda(**parameters):
    return mijax.Classifier("bandpower-lda", **{"sfreq": 250, "channels": CHANNELS, "segment": (0, 2)} | parameters)


def compact(**parameters):
    return mijax.Classifier(
        "compact", sfreq=250, channels=CHANNELS, segment="1-2", epochs=4, batch_size=16, **parameters
    )


def as_epochs(trials, tmin=0.0):
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    return mne.EpochsArray(trials.signals * 1e-6, info, tmin=tmin, verbose="error")


@pytest.fixture(scope="module")
def known(trials):
    return trials.select(["sim02", "sim03"])


@pytest.fixture(scope="module")
def new(trials):
    return trials.select(["sim01"])


@pytest.fixture(scope="module")
def expected(known, new):
    return lda().fit(known.signals, known.labels).predict_proba(new.signals)


def test_every_setting_of_one_training_is_a_parameter():
    of_several = {"protocol", "adapt", "calibration", "train_subjects", "train_trials", "start_from"}
    assert {x.column for x in SWEEPS.values()} - inspect.signature(mijax.Classifier).parameters.keys() == of_several


@pytest.mark.parametrize(
    ("study", "parameters"),
    [
        (dataclasses.replace(SMALL, methods=["tfoc"]), {"method": "tfoc", "window": 64, "overlap": 0, "epochs": 8}),
        (
            dataclasses.replace(LDA, align=True, mirror=["both"], seeds=[3]),
            {"align": True, "mirror": "both", "seed": 3},
        ),
    ],
    ids=["balanced batches", "aligned"],
)
def test_it_is_the_final_model_of_a_study_on_its_trials(study, parameters, known):
    (final,) = outcomes(dataclasses.replace(study, final_model=True), known, "final")
    ours = lda().set_params(**parameters).fit(known.signals, known.labels, known.subjects, known.sessions)
    assert ours.history_ == [pytest.approx(epoch, abs=1e-3) for epoch in final.progress.history]
    assert ours._trained.record["key"] == final.job.key
    assert ours._trained.conv == "native"


def test_given_a_folds_trials_it_is_as_accurate_as_that_fold(trials, finished):
    fold = {"cv": LeaveOneGroupOut(), "groups": trials.subjects, "params": {"subjects": trials.subjects}}
    tfoc = lda().set_params(method="tfoc", window=64, overlap=0, epochs=8)
    for ours in (tfoc, lda()):
        in_study = table(finished, "results").query("method == @ours.method").accuracy
        scores = cross_val_score(ours, trials.signals, trials.labels, **fold)
        assert scores.mean() == pytest.approx(in_study.mean(), abs=0.05) and in_study.mean() > 0.75


@pytest.mark.parametrize(
    "names",
    [(2, 1), (0.0, 1.0), (True, False), ("right", "left"), ("b", "a"), ("Left", "left"), ("", "nan"), ("10", "9")],
    ids=str,
)
def test_labels_of_any_type_come_back_as_they_were_given(names, known, new):
    def spelt(labels):
        return np.array(names)[(labels == "right").astype(int)]

    for y in (spelt(known.labels), spelt(known.labels).tolist(), pd.Series(spelt(known.labels), dtype="category")):
        ours = lda().fit(known.signals, y)
        assert ours.classes_.tolist() == sorted(names) and ours.score(new.signals, spelt(new.labels)) > 0.8


def test_numbers_are_mirrored_once_events_names_them(known, new):
    numbers = np.where(known.labels == "left", 7, 3)
    named, plain = compact(events={"left": 7, "right": 3}).fit(known.signals, numbers), compact()
    expected = plain.fit(known.signals, known.labels).predict_proba(new.signals)
    np.testing.assert_array_equal(named.predict_proba(new.signals), expected[:, ::-1])
    assert (named.settings_["mirror"], plain.fit(known.signals, numbers).settings_["mirror"]) == ("both", "off")


def test_epochs_bring_their_own_channels_rate_and_start(known, new, expected):
    def shuffled(trials):
        """With a second before the cue, a bad channel, and the others in another order."""
        signals = np.pad(trials.signals[:, [2, 0, 1, 1]], ((0, 0), (0, 0), (250, 0)), "reflect")
        epochs = as_epochs(dataclasses.replace(trials, signals=signals, channels=["C4", "C3", "Cz", "Pz"]), -1)
        epochs.info["bads"] = ["Pz"]
        return epochs

    ours = mijax.Classifier("bandpower-lda", segment="0-2").fit(shuffled(known), known.labels)
    np.testing.assert_allclose(ours.predict_proba(as_epochs(new)), expected, atol=1e-3)
    from_arrays = lda().fit(known.signals, known.labels)
    np.testing.assert_allclose(from_arrays.predict_proba(shuffled(new)), expected, atol=1e-3)
    in_folds = (cross_val_predict(lda(), x, known.labels, cv=2) for x in (shuffled(known), known.signals))
    np.testing.assert_array_equal(*in_folds)
    with pytest.raises(mijax.InputError, match="state 250 Hz"):
        lda(sfreq=100).fit(as_epochs(known), known.labels)


def test_the_segment_is_the_methods_unless_the_trials_lack_it(known):
    def segment(samples, tmin):
        return lda(segment=None, tmin=tmin).fit(known.signals[..., :samples], known.labels).settings_["segment"]

    assert [segment(1000, 0), segment(750, -1), segment(500, 3)] == [(0, 4), (0, 2), (3, 5)]


def test_eog_channels_are_regressed_out_and_not_decoded(known):
    eog = np.random.default_rng(0).normal(0, 100, (len(known), 1, 1000))
    x, ours = np.concatenate([known.signals + eog, eog], 1), lda(channels=[*CHANNELS, "EOG"])
    kept, regressed = (
        ours.set_params(eog=how).fit(x, known.labels).score(x, known.labels) for how in ("keep", "regress")
    )
    assert regressed > kept + 0.1 and ours._trained.fitted.channels == tuple(CHANNELS)


def test_a_search_in_a_pipeline_sets_settings_and_options(known):
    pipeline = make_pipeline(FunctionTransformer(lambda volts: 1e6 * volts), compact(model={"filters": 24}))
    grid = {"classifier__learning_rate": [1e-9, 0.01], "classifier__model__dropout": [0.3]}
    search = GridSearchCV(pipeline, grid, cv=LeaveOneGroupOut(), scoring="neg_log_loss")
    search.fit(known.signals * 1e-6, known.labels, groups=known.subjects, classifier__subjects=known.subjects)
    settings = search.best_estimator_[-1].settings_
    assert (settings["learning_rate"], settings["model"]) == (0.01, {"filters": 24, "dropout": 0.3})
    assert pipeline[-1].model == {"filters": 24} and search.predict(known.signals * 1e-6).shape == (len(known),)


def test_folds_of_nearly_equal_size_share_their_programs(known):
    compact().fit(known.signals, known.labels).predict(known.signals)
    before = tally.programs
    compact().fit(known.signals[3:], known.labels[3:]).predict(known.signals[:5])
    assert tally.programs == before


def test_a_registered_model_reaches_other_processes_and_their_clones(known, monkeypatch):
    class Power(nnx.Module):
        def __init__(self, shape, classes, rngs):
            self.head = nnx.Linear(shape[0], classes, rngs=rngs)

        def __call__(self, x):
            return self.head(jax.numpy.log((x**2).mean(2)))

    monkeypatch.setitem(METHODS, "power", None)
    mijax.register_model("power", Power, like="shallow")
    ours = lda().set_params(method="power", segment="1-2", learning_rate=0.1, epochs=30)
    search = GridSearchCV(ours, {"band": ["8-30"]}, cv=2)
    here, elsewhere = (cross_val_score(search, known.signals, known.labels, cv=2, n_jobs=n) for n in (1, 2))
    assert here.tolist() == elsewhere.tolist() and here.mean() > 0.7
    pickled, before = pickle.dumps(ours.fit(known.signals, known.labels)), ours.predict_proba(known.signals)
    monkeypatch.delitem(METHODS, "power")
    np.testing.assert_array_equal(pickle.loads(pickled).predict_proba(known.signals), before)


def test_it_saves_an_ordinary_checkpoint(known, new, tmp_path, capsys):
    ours = compact(align=True).fit(known.signals, known.labels, known.subjects)
    ours.save(tmp_path / "model")
    checkpoint = mijax.load_checkpoint(tmp_path / "model")
    np.testing.assert_allclose(
        checkpoint.predict(new), ours.predict_proba(new.signals, sessions=new.sessions), atol=1e-4
    )
    assert checkpoint.trained_on == ("sim02", "sim03") and checkpoint.adapt(new, unlabelled=True).trials_to_align == 0
    assert command("inspect", tmp_path / "model") == 0 and "compact" in capsys.readouterr().out
    with pytest.raises(mijax.InputError, match="exists already"):
        ours.save(tmp_path / "model")


def test_it_leaves_the_callers_process_as_it_was(known, new, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = compact().fit(known.signals, known.labels).predict_proba(new.signals)

    def state():
        return dict(os.environ), os.sched_getaffinity(0), dict(jax.config.values), np.random.get_state()[1].tolist()

    with jax.enable_x64(True):
        before = state()
        np.testing.assert_array_equal(compact().fit(known.signals, known.labels).predict_proba(new.signals), expected)
        assert state() == before and jax.numpy.ones(1).dtype == np.float64
    assert not list(tmp_path.iterdir())


def test_it_runs_in_moabbs_evaluation(trials, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ | {"MNE_DATA": str(tmp_path), "_MNE_FAKE_HOME_DIR": str(tmp_path)})
    pytest.importorskip("moabb", reason="needs the moabb extra")
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSubjectEvaluation
    from moabb.paradigms import LeftRightImagery

    class Simulated(FakeDataset):
        def _get_single_subject_data(self, subject):
            own = trials.select([f"sim0{subject}"])
            cues = np.zeros((len(own), 1, 1000))
            cues[:, 0, 1] = 1 + (own.labels == "right")
            info = mne.create_info([*CHANNELS, "stim"], 250, ["eeg"] * 3 + ["stim"])
            return {"0": {"0": mne.io.RawArray(np.hstack(np.concatenate([own.signals * 1e-6, cues], 1)), info)}}

    dataset = Simulated(["left_hand", "right_hand"], n_sessions=1, n_runs=1, n_subjects=3, sfreq=250)
    for epochs in (False, True):
        evaluation = CrossSubjectEvaluation(
            paradigm=LeftRightImagery(),
            datasets=[dataset],
            hdf5_path=str(tmp_path),
            overwrite=True,
            return_epochs=epochs,
        )
        scores = evaluation.process({"mijax": make_pipeline(lda(events={"left": 0, "right": 1}, mirror="both"))}).score
        assert len(scores) == 3 and scores.min() > 0.85


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"sfreq": None}, "does not state its rate"),
        ({"channels": ["C3", "C4"]}, "X has 3 channels, and 2 are expected"),
        ({"method": "lda"}, "Unknown method"),
        ({"segment": (0, 9)}, "outside the trials.*`segment`"),
        ({"method": "compact", "batch_size": 0}, "`batch_size`: 0 is out of range"),
        ({"method": "compact", "model": {"droput": 0.1}}, "no chosen method has the option 'droput'"),
        ({"method": "compact", "model": "dropout=0.1"}, "must be a dict"),
        ({"method": "compact", "learning_rate": [0.1, 0.2]}, "not a number"),
        ({"events": {"left": "left"}}, "no class for the label 'right'"),
        ({"conv": "fast"}, "`conv`"),
    ],
)
def test_a_bad_parameter_is_named_when_it_is_fitted(parameters, cause, known):
    with pytest.raises(ValueError, match=cause) as caught:
        lda().set_params(**parameters).fit(known.signals, known.labels)
    assert isinstance(caught.value, mijax.InputError)


def test_it_warns_of_volts_and_of_a_setting_without_effect_and_tells_of_divergence(known):
    with pytest.warns(UserWarning, match="X is in µV"):
        lda().fit(known.signals * 1e-6, known.labels)
    with pytest.warns(UserWarning, match="`epochs` has no effect"):
        ours = lda(epochs=3).fit(known.signals, known.labels)
    with pytest.warns(UserWarning, match="volts"):
        ours.predict(known.signals * 1e-6)
    with pytest.raises(mijax.RunError, match="not finite"):
        compact(learning_rate=1e30).fit(known.signals, known.labels)


class OnTables(mijax.Classifier):
    """scikit-learn's checks make tables, and skip whatever wants three axes. This makes each row a trial.

    Each value becomes a channel that steps from its negative to it, with a ripple that keeps a zero alive.
    """

    def fit(self, X, y):
        super().fit(self.as_trials(X), y)
        return self

    def predict_proba(self, X, subjects=None, sessions=None):
        return super().predict_proba(self.as_trials(X))

    def score(self, X, y):
        return super().score(X, y)

    @staticmethod
    def as_trials(X):
        if hasattr(X, "toarray") or np.asarray(X).ndim != 2 or not np.asarray(X).size:
            return X
        return np.asarray(X, float if np.asarray(X).dtype == object else None)[..., None] * np.repeat(
            [-1, 1], 5
        ) + np.tile([0, 1], 5)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


@pytest.mark.filterwarnings("ignore::mijax.decoding.checkpoint.SignalWarning")
@estimator_checks.parametrize_with_checks(
    [OnTables("waveform-lda", sfreq=100)],
    expected_failed_checks=lambda _: {
        "check_n_features_in_after_fitting": "It wants the message to call the channels features."
    },
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_clone_has_the_parameters_and_not_the_fit(known):
    fitted = compact(model={"dropout": 0.3}).fit(known.signals, known.labels)
    assert clone(fitted).get_params() == fitted.get_params() and not hasattr(clone(fitted), "classes_")
    copied = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(copied.predict_proba(known.signals), fitted.predict_proba(known.signals))
