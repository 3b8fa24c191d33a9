"""One target in eight: always answering "nontarget" must earn nothing."""

import dataclasses
import html
import json

import numpy as np
import pytest
from studies import command, table, train

import mijax
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.metrics import all_scores
from mijax.planning.plan import make_plan
from mijax.storage.directory import RunDirectory

ODDBALL = mijax.Study(methods=["waveform-lda"], segments=["0-0.8"])


def oddball(depth, subjects=3, trials=400):
    return mijax.simulate(subjects, 1, trials, sfreq=128, depth=depth, paradigm="p300")


def always_answer_the_majority(out):
    for path in out.glob("checkpoints/*/job.json"):
        record = json.loads(path.read_text())
        labels = np.repeat([0, 1], np.sum(record["scores"]["confusion"], 1))
        record["scores"] |= all_scores(labels, np.tile([0.9, 0.1], (len(labels), 1)))
        path.write_text(json.dumps(record))


def test_answering_the_majority_is_reported_as_chance(tmp_path, capsys):
    always_answer_the_majority(train(ODDBALL, oddball(0), tmp_path))
    assert command("report", tmp_path) == 0 and set(table(tmp_path, "results").accuracy) == {0.875}
    for text in (capsys.readouterr().out, html.unescape((tmp_path / "report.html").read_text())):
        assert "50.0% balanced accuracy" in text and "none of the 3 subjects scored above chance" in text
        assert "1,050 nontarget, 150 target" in text and "87.5" not in text.split("base64")[0]
    assert "<h1>P300 study" in text and "imagery" not in text.lower()


def test_folds_without_the_rare_class_earn_nothing_either(tmp_path):
    study = dataclasses.replace(ODDBALL, protocol="within-kfold", folds=10, segments=["0-0.25"])
    always_answer_the_majority(train(study, oddball(0, 1, 48), tmp_path))
    results = Results(RunDirectory(tmp_path))
    assert results.table().balanced_accuracy.max() == 1
    assert results.scores(results.cells[0]) == Selection(results).chosen_scores == [0.5]


@pytest.mark.parametrize("method", ["waveform-lda", "eegnet"])
def test_training_and_validation_weigh_the_classes_equally(method, tmp_path):
    study = dataclasses.replace(ODDBALL, methods=[method], bands=["1-15"], epochs=12, learning_rates=[0.01])
    (job,) = table(train(study, oddball(0.9), tmp_path, "sim01"), "results").itertuples()
    predictions = table(tmp_path)
    hits = (predictions.label == predictions.predicted).groupby(predictions.label).mean()
    assert job.weighted and job.auc > 0.7 and hits.min() > 0.55 and job.balanced_accuracy == pytest.approx(hits.mean())
    assert job.val_accuracy < 0.85  # which the majority alone would beat


def test_only_a_folds_training_labels_decide_whether_it_is_weighted(trials):
    assert not any(job.blueprint.learning.weighs_classes for job in make_plan(mijax.Study(), trials).jobs)
    lopsided = dataclasses.replace(trials, labels=np.where(trials.subjects == "sim01", "left", trials.labels))
    weighted = {job.fold.name: job.blueprint.learning.weighs_classes for job in make_plan(mijax.Study(), lopsided).jobs}
    assert weighted == {"sim01": False, "sim02": True, "sim03": True}


def test_predict_gives_the_balanced_accuracy_too(tmp_path, capsys):
    train(ODDBALL, oddball(1), tmp_path / "run", "sim01")
    (folder,) = (tmp_path / "run" / "checkpoints").iterdir()
    assert command("predict", folder, "simulator", "--paradigm", "p300", "--out", tmp_path / "p.csv") == 0
    assert "judge by the balanced accuracy" in capsys.readouterr().out
