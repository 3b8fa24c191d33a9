"""What a released mijax stored must open in every later one. Never regenerate these samples; add new ones."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics
from studies import command, table, train

import mijax
from mijax.planning.study_file import open_study
from mijax.storage.snapshot import read_snapshot, snapshot_step, write_snapshot


@pytest.fixture(params=sorted((Path(__file__).parent / "stored").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_its_checkpoints_still_give_their_predictions(stored):
    trials = mijax.load(stored / "trials.npz")
    for (path, subject), rows in table(stored / "run").groupby(["checkpoint", "subject"]):
        probabilities = mijax.load_checkpoint(stored / "run" / path).predict(trials.select([subject]))
        np.testing.assert_allclose(probabilities, rows[["p_left", "p_right"]], atol=1e-3)


def test_its_run_is_reported_and_reused_whole(stored):
    before, seen = table(stored / "run", "results"), []
    assert command("report", stored / "run") == command("inspect", stored / "run") == 0
    file = open_study(stored / "study.toml")
    train(file.study, mijax.load(file.data), stored / "run", watch=seen.append)
    assert seen[-1].reused == seen[-1].jobs == len(before)
    assert table(stored / "run", "results")[list(before)].equals(before)


@pytest.mark.parametrize("sample", sorted((Path(__file__).parent / "unfinished").iterdir()), ids=lambda path: path.name)
def test_a_run_that_it_left_unfinished_goes_on_to_the_same_end(sample, tmp_path):
    """Half of the jobs have a snapshot, and the others have yet to start. The CSV file is how that release ended."""
    folder, seen = shutil.copytree(sample, tmp_path / "sample"), []
    paths = list((folder / "run" / "unfinished").iterdir())
    for path in paths:
        step, (progress, state) = snapshot_step(path), read_snapshot(path)
        progress.history[0]["loss"] = 123.0  # This shows that the job did not start over.
        write_snapshot(path, step, progress, state)
    file = open_study(folder / "study.toml")
    train(file.study, mijax.load(file.data), folder / "run", watch=seen.append, devices=1)
    assert (seen[-1].reused, seen[-1].finished) == (0, 2 * len(paths))
    assert (table(folder / "run", "curves").loss == 123).sum() == len(paths)
    np.testing.assert_allclose(table(folder / "run").p_left, table(folder, "unbroken-predictions").p_left, atol=1e-3)


def test_its_results_gain_the_later_scores_in_the_last_columns(stored):
    assert command("report", stored / "run") == 0
    results, predictions = table(stored / "run", "results"), table(stored / "run")
    assert list(results)[list(results).index("data") + 1 :][:2] == ["balanced_accuracy", "auc"]
    for job in results.itertuples():
        own = predictions[predictions.checkpoint == job.checkpoint]
        assert job.auc == pytest.approx(metrics.roc_auc_score(own.label == "right", own.p_right))
        assert job.balanced_accuracy == pytest.approx(metrics.balanced_accuracy_score(own.label, own.predicted))


def test_its_jobs_gain_the_weight_decay_and_schedule_that_they_had(stored):
    assert command("report", stored / "run") == 0
    had = {"compact": (0.05, "one-cycle"), "eegnet": (0, "constant"), "bandpower-lda": ("", "")}
    for job in table(stored / "run", "results").astype(object).fillna("").itertuples():
        assert (job.weight_decay, job.schedule) == had[job.method]


@pytest.fixture
def calibrated(tmp_path):
    """A study of every adaptation, finished and unfinished, and a checkpoint that was adapted to sim01."""
    return shutil.copytree(Path(__file__).parent / "calibration" / "52ed7a1", tmp_path / "sample")


def resumed(folder, name):
    file, seen = open_study(folder / "study.toml"), []
    train(file.study, mijax.load(file.data), folder / name, watch=seen.append)
    return seen[-1]


def test_its_finished_calibration_leaves_nothing_to_do(calibrated):
    before = table(calibrated / "run", "results")
    status = resumed(calibrated, "run")
    assert status.reused == status.jobs == 4 + len(before) and table(calibrated / "run", "results").iloc[
        :, : len(before.columns)
    ].equals(before)


def test_its_unfinished_calibration_goes_on_to_the_same_end(calibrated):
    """One model and one of its scorings are done, another model has a snapshot, and the rest have yet to start."""
    (path,) = (calibrated / "unfinished-run" / "unfinished").iterdir()
    step, (progress, state) = snapshot_step(path), read_snapshot(path)
    progress.history[0]["loss"] = 123.0
    write_snapshot(path, step, progress, state)
    status = resumed(calibrated, "unfinished-run")
    assert (status.reused, status.finished) == (2, 10)
    assert (table(calibrated / "unfinished-run", "curves").loss == 123).sum() == 1
    found, expected = (table(calibrated / name) for name in ("unfinished-run", "run"))
    assert found.checkpoint.equals(expected.checkpoint)
    np.testing.assert_allclose(found.p_left, expected.p_left, atol=1e-3)


def test_its_adapted_checkpoint_keeps_its_alignment(calibrated):
    checkpoint, trials = mijax.load_checkpoint(calibrated / "adapted"), mijax.load(calibrated / "trials.npz")
    expected = table(calibrated, "adapted-predictions")[:3]
    np.testing.assert_allclose(checkpoint.predict(trials.take(np.arange(3))), expected, atol=1e-3)
