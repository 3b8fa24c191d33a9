"""Classes that a path gives, labels as a matrix, and the layouts of g.tec and BCI Competition II."""

import dataclasses

import layouts
import mne
import numpy as np
import pytest
import scipy.io
from layouts import session
from studies import LDA, command

import mijax
from mijax.planning.plan import make_plan
from mijax.reading.formats.npz import export

NUMBERS = {"events": {"left": 0, "right": 1}, "sfreq": 250}


def write(path, seconds, seed, names=layouts.NAMES):
    signals = np.random.default_rng(seed).normal(0, 10, (3, 250 * seconds))
    path.parent.mkdir(parents=True, exist_ok=True)
    mne.io.RawArray(1e-6 * signals, mne.create_info(list(names), 250, "eeg")).save(path)
    return signals


@pytest.fixture
def long_files(tmp_path):
    names = [f"{who}/{label}_{n}_raw.fif" for who in ("ann", "bob") for label in ("left", "right") for n in (1, 2, 3)]
    return tmp_path / "data", [write(tmp_path / "data" / name, 21, seed) for seed, name in enumerate(names)]


def test_a_long_recording_is_cut_as_the_user_says(long_files):
    folder, signals = long_files
    with pytest.raises(mijax.InputError, match="--trial-every"):
        mijax.load(folder)
    trials = mijax.load(folder, trial_every=3, span="0-2")
    expected = [x[:, 750 * n : 750 * n + 500] for x in signals for n in range(7)]
    np.testing.assert_allclose(trials.signals, expected, atol=1e-3)
    assert trials.labels.tolist() == (["left"] * 21 + ["right"] * 21) * 2 and not trials.source.dropped
    assert list(trials.session_rows()) == [("ann", "1"), ("bob", "1")]


@pytest.mark.parametrize("protocol", [{"protocol": "within-kfold", "folds": 3}, {"protocol": "within-holdout"}])
def test_the_trials_of_one_file_stay_on_one_side_also_after_an_export(protocol, long_files, tmp_path):
    export(mijax.load(long_files[0], trial_every=3, span="0-2"), tmp_path / "trials.npz")
    trials = mijax.load(tmp_path / "trials.npz")
    for job in make_plan(dataclasses.replace(LDA, **protocol), trials).jobs:
        tested, learnt = set(job.fold.test // 7), set(job.fold.pooled // 7)
        assert (len(tested), len(learnt), len(job.fold.test)) == (2, 4, 14) and not tested & learnt
    with pytest.raises(mijax.InputError, match=r"3 recordings of the class left.*--folds 3"):
        make_plan(dataclasses.replace(LDA, protocol="within-kfold"), trials)


def test_long_recordings_may_have_any_name(tmp_path):
    for seed, name in enumerate(("ann/relax", "ann/focus", "bob/relax", "bob/focus")):
        write(tmp_path / f"{name}_raw.fif", 20, seed)
    trials = mijax.load(tmp_path, trial_every=4)
    assert (trials.classes, len(trials), len(trials.session_rows())) == (("focus", "relax"), 20, 2)


@pytest.mark.parametrize("classes", [("grasp", "pinch"), ("0", "1"), ("word", "rest"), ("Faust links", "Faust rechts")])
def test_a_file_for_each_trial_under_subject_and_class(classes, tmp_path):
    places = [(who, label, n) for who in ("ann", "bob") for label in sorted(classes) for n in range(3)]
    signals = [write(tmp_path / who / label / f"{n}_raw.fif", 4, seed) for seed, (who, label, n) in enumerate(places)]
    trials = mijax.load(tmp_path)
    np.testing.assert_allclose(trials.signals, signals, atol=1e-3)
    assert list(zip(trials.subjects, trials.labels, strict=True)) == [place[:2] for place in places]
    assert set(trials.sessions) == {"1"}


@pytest.mark.parametrize("folders", [("ann/day1", "ann/day2", "bob/day1", "bob/day2"), ("lab/s1", "lab/s2")])
def test_sessions_and_subjects_are_not_taken_for_classes(folders, tmp_path):
    for seed, folder in enumerate(folders):
        write(tmp_path / folder / "1_raw.fif", 4, seed)
    with pytest.raises(mijax.InputError, match="no cues"):
        mijax.load(tmp_path)


@pytest.mark.parametrize("kind", ["npz", "npy", "mat"])
def test_one_hot_labels(kind, tmp_path):
    s = session(count=24)
    y = np.eye(2)[s.codes - 1]
    if kind == "npz":
        np.savez(tmp_path / "a.npz", X=s.trials, y=y.astype(bool))
    elif kind == "npy":
        np.save(tmp_path / "X.npy", s.trials), np.save(tmp_path / "y.npy", y)
    else:
        scipy.io.savemat(tmp_path / "a.mat", {"data": s.trials.T, "label": y.T})
    trials = mijax.load(tmp_path, **NUMBERS)
    assert trials.labels.tolist() == s.labels.tolist()
    np.testing.assert_allclose(trials.signals, s.trials, atol=1e-3)


def test_another_matrix_of_labels_is_refused_by_its_shape(tmp_path):
    np.savez(tmp_path / "a.npz", X=session().trials, y=np.ones((6, 2)))
    with pytest.raises(mijax.InputError, match=r"`y` is shaped \(6, 2\), and is not one-hot"):
        mijax.load(tmp_path, **NUMBERS)


def test_gtecs_marks_count(tmp_path):
    layouts.write_gtec(tmp_path / "a.mat", session(), np.eye(6)[[1, 2]], bad=(0, 1, 0), after=512)
    trials = mijax.load(tmp_path)
    assert (trials.numbers.tolist(), trials.flagged.nonzero()[0].tolist(), trials.tmin) == ([0, 1, 3, 4, 5], [1], -1)
    assert "give --tmin" in trials.source.warnings[0] and "Cz as bad" in trials.source.warnings[1]


@pytest.mark.parametrize("with_test_labels", [False, True])
def test_bci_competition_ii(with_test_labels, tmp_path):
    a, b = session(), session(1)
    content = {"x_train": a.trials.T, "y_train": a.codes, "x_test": b.trials.T}
    scipy.io.savemat(tmp_path / "graz.mat", content | ({"y_test": b.codes} if with_test_labels else {}))
    with pytest.raises(mijax.InputError, match="--sfreq"):
        mijax.load(tmp_path)
    trials, kept = mijax.load(tmp_path, sfreq=250), (a, b)[: 1 + with_test_labels]
    np.testing.assert_allclose(trials.signals, np.concatenate([x.trials for x in kept]), atol=1e-3)
    assert trials.labels.tolist() == [label for x in kept for label in x.labels] and len(set(trials.sessions)) == len(
        kept
    )


def test_a_file_for_mne_that_does_not_open_or_was_exported_spoils_no_folder(tmp_path):
    layouts.raw(session()).export(tmp_path / "a.edf")
    layouts.write_neuroscan(tmp_path / "a.cnt", session())
    (tmp_path / "b.cdt").write_bytes(b"nothing")
    (tmp_path / "c.cnt").write_bytes(b"Version 3.0" + bytes(2000))
    trials = mijax.load(tmp_path)
    assert len(trials) == 6 and "c.cnt is a file that MNE does not read" in trials.source.warnings[2]
    assert "recording in a.edf" in trials.source.warnings[0]
    assert "mijax[formats]" in trials.source.warnings[1]


def test_other_data_with_another_reference_gets_a_warning(tmp_path):
    for seed, (name, reference) in enumerate((("here/a", "A1"), ("here/b", "A1"), ("there/c", "AVG"))):
        (tmp_path / name).mkdir(parents=True)
        layouts.raw(session(seed), [f"{x}-{reference}" for x in layouts.NAMES]).save(tmp_path / name / "x_raw.fif")
    export(mijax.load(tmp_path / "there"), tmp_path / "there.npz")
    plan = make_plan(LDA, mijax.load(tmp_path / "here"), mijax.load(tmp_path / "there.npz"))
    assert "different references (A1 in" in plan.test_trials.source.warnings[0]


@pytest.mark.parametrize("second", [["--test-data", "b"], ["--test-data=b"]])
def test_a_second_test_data_flag_is_refused(second, capsys):
    assert command("study", "--test-data", "a", *second) == 2
    assert "--test-data is given 2 times (a, b)" in capsys.readouterr().err


def test_endings_and_trial_every_do_not_outweigh_what_a_file_holds(tmp_path):
    (folder := tmp_path / "study.raw").mkdir()
    layouts.raw(session()).export(folder / "run.edf")
    (folder / "run.edf").rename(folder / "run.cnt")
    assert mijax.load(folder, trial_every=2).labels.tolist() == session().labels.tolist()
