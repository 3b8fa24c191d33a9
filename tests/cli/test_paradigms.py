"""SSVEP and P300, from folder to report in one command."""

import numpy as np
import pytest
from scipy import stats
from studies import command, table, train

import mijax
from mijax.planning.study_file import open_study


def test_the_exoskeleton_set(real_data, tmp_path):
    data = real_data / "ssvep-exoskeleton"
    assert command("study", "ssvep", "--methods", "cca-lda", "--data", data, "--out", tmp_path / "run") == 0
    results, page = table(tmp_path / "run", "results"), (tmp_path / "run" / "report.html").read_text()
    assert len(results) == 8 and results.accuracy.mean() >= 0.72 and set(results.stimuli) == {"13 17 21"}
    assert "<h1>SSVEP study" in page and "imagery" not in page.lower()
    flags = ["--subjects", "subject01", "--out", tmp_path / "predicted.csv"]  # the checkpoint knows the paradigm
    assert command("predict", tmp_path / "run" / results.checkpoint[0], data, *flags) == 0
    np.testing.assert_allclose(table(tmp_path, "predicted").p_rest, table(tmp_path / "run").p_rest[:64], atol=1e-3)


def test_the_muse_oddball_within_a_subject(real_data, tmp_path, capsys):
    flags = ["--methods", "waveform-lda", "--protocol", "within-kfold", "--subjects", "subject1"]
    assert command("study", "p300", *flags, "--data", real_data / "p300", "--out", tmp_path) == 0
    assert "Test balanced accuracy" in capsys.readouterr().out and table(tmp_path, "results").auc.mean() > 0.7


def test_on_the_simulated_oddball_the_presets_baseline_nears_the_best_possible_auc(tmp_path):
    """With everything known, the best detector is the matched filter, whose AUC follows from the noise's covariance."""
    quiet, loud = (mijax.simulate(4, 2, 800, sfreq=64, depth=depth, paradigm="p300") for depth in (0, 0.8))
    added, targets = loud.cut((0, 0.8)) - quiet.cut((0, 0.8)), loud.labels == "target"
    response = (added[targets].mean(0) - added[~targets].mean(0)).ravel()
    covariance = np.cov((loud.cut((0, 0.8)).reshape(len(loud), -1) - np.outer(targets, response)).T)
    best = stats.norm.cdf(np.sqrt(response @ np.linalg.pinv(covariance, 1e-6) @ response / 2))
    study = open_study("p300").study.overridden_by(mijax.Study(methods=["waveform-lda"]))
    assert 0.75 < best < 0.95
    assert table(train(study, loud, tmp_path), "results").auc.mean() == pytest.approx(best, abs=0.04)


def test_a_study_file_inherits_its_presets_way_of_reading(tmp_path):
    (tmp_path / "mine.toml").write_text('preset = "ssvep"\nchannels = ["Oz"]\nstimuli = { slow = 12 }')
    file = open_study(tmp_path / "mine.toml")
    assert (file.reading.paradigm, file.reading.channels, file.study.stimuli) == ("ssvep", ("Oz",), ("slow=12",))


@pytest.mark.parametrize(("paradigm", "example"), [("ssvep", "13Hz=CODE"), ("p300", "target=CODE")])
def test_events_that_do_not_tell_their_class_are_asked_for(paradigm, example, real_data):
    with pytest.raises(mijax.InputError, match=example):
        mijax.load(real_data / "lab-formats" / "muse" / "ssvep-subject1.csv", paradigm=paradigm)
