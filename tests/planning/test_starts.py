"""--start-from: what a job begins with, and whom it may be tested on."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from studies import checkpoint_of, command, table, train_plan

import mijax
from mijax.api.sources import plan_study
from mijax.decoding.stored_model import read_start
from mijax.engine.blueprint import Layout
from mijax.reading.options import ReadOptions
from mijax.training.fit import fit
from mijax.trials.teachers import require_strangers, teachers_of


@pytest.fixture(scope="module")
def start(finished, tmp_path_factory):
    """It has learnt from sim02 and sim03, and lies apart from its run."""
    return shutil.copytree(checkpoint_of(finished, "tfoc"), tmp_path_factory.mktemp("start") / "model")


@pytest.fixture(scope="module")
def strangers():
    return mijax.simulate(3, 2, 30, seed=9)


def planned(start, data, test_data=None, **settings):
    return plan_study(
        mijax.Study(**{"start_from": [start], "epochs": 1} | settings), data, ReadOptions(), None, test_data
    )


def test_a_job_begins_with_the_checkpoints_weights_and_features(start, strangers, tmp_path):
    plan = planned(start, strangers, start_from=["none", start], learning_rates=[1e-9])
    assert {(cell.method, cell.segment, cell.window, cell.overlap) for cell in plan.cells} == {("tfoc", (0, 2), 64, 0)}
    assert "They are taken to be other people" in plan.trials.source.warnings[0]
    results = table(train_plan(plan, tmp_path), "results")
    fresh, started = results.groupby(results.start_from != "none").accuracy.mean()
    assert fresh < 0.65 and started > fresh + 0.15
    before, after = read_start(str(start)), read_start(str(tmp_path / results.checkpoint.iloc[-1]))
    assert all(np.allclose(after.weights[name], x, atol=1e-5) for name, x in before.weights.items())
    assert command("report", tmp_path) == 0 and "from the checkpoint" in (tmp_path / "report.html").read_text()
    # The new model inherits the old one's teachers.
    with pytest.raises(mijax.InputError, match=r"learnt from x \(then called sim02\)"):
        planned(
            after.name,
            dataclasses.replace(mijax.simulate(3, 2, 30).select(["sim02"]), subjects="x"),
            protocol="within-holdout",
        )


def test_a_jobs_key_follows_the_weights_and_not_their_path(start, finished, strangers):
    paths = start, checkpoint_of(finished, "tfoc"), checkpoint_of(finished, "tfoc", "sim02")
    keys = [planned(path, strangers).keys for path in paths]
    assert keys[0] == keys[1] != keys[2]


def test_other_classes_get_a_new_last_layer_and_other_data_is_brought_to_the_checkpoints(start):
    other = mijax.simulate(2, 1, 30, sfreq=160, seed=9).pick(["C4", "C3", "Cz"])
    plan = planned(start, dataclasses.replace(other, labels=["left", "right", "feet"] * 20), learning_rates=[1e-9])
    assert (plan.trials.sfreq, plan.trials.channels) == (250, ("C3", "Cz", "C4"))
    (outcome,), before = fit(plan.trials, plan.jobs[:1], Layout(conv="native")), read_start(str(start)).weights
    kept = {
        name
        for name, x in outcome.fitted.weights.items()
        if x.shape == before[name].shape and np.allclose(x, before[name], atol=1e-5)
    }
    assert before.keys() - kept == {"head/kernel", "head/bias"} and outcome.probabilities.shape == (30, 3)
    renamed = planned(start, dataclasses.replace(other, labels=["feet", "tongue"] * 30))
    assert renamed.jobs[0].start.weights.keys() == kept


def filtered(x):
    return signal.sosfilt(signal.butter(4, (4, 40), "bandpass", fs=250, output="sos"), x)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x,
        lambda x: dataclasses.replace(x, signals=7 * filtered(x.signals - x.signals.mean(1, keepdims=True))),
        lambda x: dataclasses.replace(x, signals=signal.resample_poly(x.signals, 16, 25, axis=2), sfreq=160),
        lambda x: dataclasses.replace(x.take(np.arange(59, 45, -1)), numbers=None, sessions="day"),
    ],
    ids=["renamed", "filtered", "resampled", "a late part in another order"],
)
def test_it_is_refused_if_it_has_learnt_from_anyone_who_is_tested(disguise, start, trials, strangers):
    known = disguise(dataclasses.replace(trials.select(["sim03"]), subjects="Ann"))
    for data, test_data in (([strangers, known], None), (strangers, known)):
        with pytest.raises(mijax.InputError, match=r"learnt from Ann \(then called sim03\), who would be tested"):
            planned(start, data, test_data)
    assert planned(start, [strangers, known], subjects=["sim01", "sim02"]).jobs


def test_its_own_test_subject_may_be_tested_and_its_teachers_may_be_trained_on(start, trials, strangers):
    assert planned(start, trials, subjects=["sim01"], protocol="within-holdout").jobs
    assert planned(start, trials, strangers).scorings


def test_another_session_of_a_namesake_is_refused_unless_the_eeg_tells_them_apart(start, strangers):
    with pytest.raises(mijax.InputError, match=r"someone called sim02.*cannot show"):
        planned(start, dataclasses.replace(strangers, sessions="3", numbers=None))


def test_an_adapted_model_and_a_saved_classifier_know_their_teachers(start, strangers, tmp_path):
    person = strangers.select(["sim01"])
    mijax.load_checkpoint(start).adapt(person.signals[:12], person.labels[:12], out=tmp_path / "adapted")
    mijax.Classifier("bandpower-lda", sfreq=250, channels=person.channels, segment=(0, 2)).fit(
        person.signals, person.labels
    ).save(tmp_path / "saved")
    for name, then in (("adapted", "new person"), ("saved", "1")):
        with pytest.raises(mijax.InputError, match=rf"sim01 \(then called {then}\)"):
            [require_strangers(x, strangers, name) for x in read_start(str(tmp_path / name)).teachers]


def test_a_released_checkpoint_serves_with_a_warning_that_only_names_were_compared(strangers):
    records = Path(__file__).parents[1].glob("storage/stored/networks-c2829d9/run/checkpoints/*/job.json")
    old = next(path.parent for path in sorted(records) if '"compact"' in path.read_text())
    new = dataclasses.replace(strangers, subjects=np.char.add("new", strangers.subjects))
    assert "known only by name" in planned(old, new).trials.source.warnings[0]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"methods": ["compact"]}, "is a model of tfoc, and cannot start compact"),
        ({"windows": [256]}, "do not fit a model with window 256"),
        ({"model": {"hidden": [7]}}, "do not fit a model with model.hidden 7"),
        ({"channel_sets": ["C3,C4"]}, "reads C3, Cz, C4"),
        ({"start_from": ["a", "b"]}, "takes one checkpoint"),
        ({"start_from": ["nowhere"]}, "--start-from: nowhere: no such checkpoint"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(settings, cause, start, strangers):
    with pytest.raises(mijax.InputError, match=cause):
        planned(start, strangers, **settings)


def test_a_closed_form_has_no_start(finished, strangers):
    with pytest.raises(mijax.InputError, match="fitted in closed form"):
        planned(checkpoint_of(finished, "bandpower-lda"), strangers)


def test_real_people_are_found_in_their_own_trials_and_in_nobody_elses(real_data):
    trials = mijax.load(real_data / "bciiv2b-epochs")
    trials = dataclasses.replace(trials, source=dataclasses.replace(trials.source, dataset=None))
    everyone = teachers_of(trials, trials.channels, (0, 4))
    for subjects in (["B01", "B02", "B03", "B04"], ["B05", "B06"]):
        others = trials.take(~np.isin(trials.subjects, subjects))
        assert require_strangers(everyone.only(subjects), others, "It") == []
    with pytest.raises(mijax.InputError, match="learnt from B04, who"):
        require_strangers(everyone.only(["B04"]), trials.take(np.arange(len(trials)) % 120 > 109), "It")
