"""`--augment`."""

import jax
import numpy as np
import pytest
from studies import command, lane_job_of, table, train

import mijax
from mijax.engine import augmenting
from mijax.planning.plan import make_plan
from mijax.storage.checkpoint import read_record

KEY = np.array([3, 4], np.uint32)
ALL = "recombine+noise+shift"


@pytest.mark.parametrize(("length", "pieces"), [(100, 8), (5, 5)])
def test_half_the_trials_are_joined_from_pieces_of_training_trials_of_their_class(length, pieces):
    plan = make_plan(mijax.Study(methods=["shallow"], mirror=["train"]), mijax.simulate(3, 1, 40))
    job = lane_job_of(plan, plan.jobs[0])
    rows, donors = job.rows_from(0)[0], dict(zip(("rows", "bounds"), job.donors(2), strict=True))
    features = 1000 * np.arange(len(job.labels))[:, None, None] + np.arange(length) + np.zeros((3, 1), int)
    found = np.asarray(
        jax.jit(augmenting.recombined, static_argnums=5)(features, rows, job.labels[rows], donors, KEY, 2)
    )
    sources, times = np.divmod(found, 1000)
    assert (times == np.arange(length)).all() and (sources == sources[:, :1]).all()
    assert np.isin(sources, job.fitted_rows).all() and (job.labels[rows] == job.labels[sources].T).all()
    whole = (rows == sources.T).all((0, 1))
    counts = 1 + np.count_nonzero(np.diff(sources[~whole, 0]), axis=1)
    assert whole.mean() == 0.5 and counts.max() == pieces == np.median(counts)


def test_a_shift_rolls_all_channels_of_a_trial_alike_by_up_to_a_tenth():
    x = np.zeros((500, 2, 50), "f4") + np.arange(50)
    found = np.asarray(augmenting.shifted(x, KEY, 2))
    steps = (25 - found[:, 0, 25]).astype(int)
    assert set(steps) == set(range(-5, 6))
    np.testing.assert_array_equal(found, [np.roll(trial, step, 1) for trial, step in zip(x, steps, strict=True)])


def test_noise_is_gaussian_with_a_fifth_of_each_trials_deviation():
    x = np.random.default_rng(0).standard_normal((2, 4, 20_000), "f4") * np.array([1, 50], "f4")[:, None, None]
    noise = (np.asarray(augmenting.noisy(x, KEY)) - x).reshape(2, -1) / [[0.2], [10]]
    np.testing.assert_allclose(
        [noise.mean(1), noise.std(1), (noise**4).mean(1) / 3], [[0, 0], [1, 1], [1, 1]], atol=0.03
    )
    assert abs(np.corrcoef(noise[0, 1:], noise[0, :-1])[0, 1]) < 0.02


def test_a_job_learns_the_same_however_its_steps_are_cut_and_whatever_the_test_subject_holds(tmp_path, monkeypatch):
    trials = mijax.simulate(3, 1, 40)
    study = mijax.Study(methods=["compact"], augment=["none", ALL], epochs=3, batch_sizes=[16], segments=["1-2"])

    def learnt(name, trials):
        train(study, trials, tmp_path / name, "sim01", devices=1)
        folders = table(tmp_path / name, "results").set_index("augment").checkpoint
        return folders.map(lambda folder: read_record(tmp_path / name / folder)["history"])

    first = learnt("first", trials)
    assert first["none"] != first[ALL]
    signals = np.where((trials.subjects == "sim01")[:, None, None], 3 * trials.signals[..., ::-1], trials.signals)
    monkeypatch.setattr("mijax.engine.trainer.ROUND_SECONDS", 0)
    other = mijax.Trials(signals, trials.labels, trials.subjects, trials.channels, trials.sfreq, tmin=trials.tmin)
    assert learnt("second", other).to_dict() == first.to_dict()


def test_a_method_that_cannot_take_one_says_so_and_keeps_the_rest(capsys, tmp_path):
    flags = ["--methods", "bandpower-lda", "bandpower-cnn", "tfoc", "--augment", "none", "shift+noise", "noise+shift"]
    assert command("study", "demo", *flags, "--dry-run", "--out", tmp_path) == 0
    said = capsys.readouterr().err
    assert "bandpower-cnn is trained without --augment shift: its features have no axis of time" in said
    assert "bandpower-lda is trained without --augment noise: it is fitted in closed form" in said
    assert "tfoc is" not in said
    plan = make_plan(mijax.Study(methods=flags[1:4], augment=flags[5:]), mijax.simulate(2, 1, 20))
    assert [cell.augment for cell in plan.cells] == ["none", "none", "noise", "none", "noise+shift"]


def test_an_unknown_one_is_refused():
    with pytest.raises(mijax.InputError, match=r"--augment.*flip.*recombine"):
        mijax.Study(augment=["noise+flip"])
