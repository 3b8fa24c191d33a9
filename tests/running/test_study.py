"""Whole studies, in real worker processes."""

import dataclasses
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from studies import LDA, SMALL, checkpoint_of, table, train, train_in_workers

import mijax
from mijax.machine import cpu_fact

PROBABILITIES = ["p_left", "p_right"]


def first_subject(out):
    return table(out).query("subject == 'sim01'").reset_index(drop=True)


def test_the_tables_follow_the_contract_and_each_other(finished, trials):
    results, predictions, curves = (table(finished, name) for name in ("results", "predictions", "curves"))
    job = ["method", "segment", "window", "overlap", "seed", "subject", "fold"]
    assert list(results)[:12] == [*job, "access", "n_test", "accuracy", "kappa", "checkpoint"]
    assert list(predictions)[:13] == [*job, "session", "trial", "label", "predicted", *PROBABILITIES]
    assert (len(results), set(results.access), set(results.segment)) == (6, {"none"}, {"0-2"})
    for row in results.itertuples():
        own = predictions[predictions.checkpoint == row.checkpoint]
        assert own.label.tolist() == trials.labels[trials.subjects == row.subject].tolist()
        assert own.trial.tolist() == 2 * list(range(30))
        assert row.accuracy == pytest.approx((own.label == own.predicted).mean())
        assert row.kappa == pytest.approx(2 * row.accuracy - 1)  # as the classes are equally frequent
        assert (curves.checkpoint == row.checkpoint).sum() == row.epochs_run
    assert results.groupby("method").accuracy.mean().min() > 0.7
    assert set(predictions.data) == {"simulated"}


def test_a_record_names_what_it_was_computed_on(finished):
    computed = json.loads((checkpoint_of(finished, "tfoc") / "job.json").read_text())["computed"]
    assert computed == {"device": cpu_fact("model name"), "conv": "native", "precision": "f32", "lane_width": 1}


def test_the_timing_accounts_for_each_workers_time(finished):
    timing = json.loads((finished / "timing.json").read_text())
    assert timing["programs"] == sum(worker["programs"] for worker in timing["workers"])
    assert [worker["device"] for worker in timing["workers"]] == ["CPU core 1", "CPU core 2"]
    for seconds in (worker["seconds"] for worker in timing["workers"]):
        assert min(seconds["starting"], seconds["training"]) > 0 == seconds["tuning"]
        assert sum(seconds.values()) <= timing["seconds"] + 0.01


def test_beside_an_accelerator_closed_forms_and_calibration_go_to_the_hosts_cores(trials, tmp_path):
    methods = {"methods": ["compact", "bandpower-lda"], "segments": ["0-2", "1-2"], "epochs": 2}
    study = mijax.Study(**methods, adapt=["align"], calibration=[10])
    train(study, trials, tmp_path / "cores", "sim01")
    train_in_workers(study, trials, out := tmp_path / "beside", "sim01", mesh=True)
    np.testing.assert_allclose(table(out).p_left, table(tmp_path / "cores").p_left, atol=1e-3)
    spent = {x["device"]: x["seconds"] for x in json.loads((out / "timing.json").read_text())["workers"]}
    device = spent.pop("simulated device 1")
    assert device["training"] > 0 == device["scoring"] and all(name.startswith("CPU core") for name in spent)
    assert all(sum(own[kind] for own in spent.values()) > 0 for kind in ("training", "scoring"))


def test_rule_1_nothing_of_the_test_subject_reaches_training(finished, trials, tmp_path):
    own, signals = np.flatnonzero(trials.subjects == "sim01"), trials.signals.copy()
    labels = trials.labels.copy()
    labels[own] = np.random.default_rng(0).choice(["left", "right"], len(own), p=[0.8, 0.2])
    signals[own[0]] *= 1000
    changed = first_subject(
        train_in_workers(SMALL, dataclasses.replace(trials, signals=signals, labels=labels), tmp_path, "sim01")
    )
    original = first_subject(finished)
    touched = (original.session == "1") & (original.trial == 0)
    pd.testing.assert_frame_equal(changed[~touched][PROBABILITIES], original[~touched][PROBABILITIES], check_exact=True)
    assert (changed.label != original.label).any() and (changed.p_left != original.p_left)[touched].any()


def test_rule_3_nothing_outside_the_segment_counts(finished, trials, tmp_path):
    signals = trials.signals.copy()
    signals[..., 500:] = 400 * np.random.default_rng(0).standard_normal(signals[..., 500:].shape)
    changed = first_subject(train_in_workers(SMALL, dataclasses.replace(trials, signals=signals), tmp_path, "sim01"))
    pd.testing.assert_frame_equal(changed[PROBABILITIES], first_subject(finished)[PROBABILITIES], check_exact=True)


def test_a_wider_grid_reuses_jobs_and_changed_data_reuses_none(finished, trials, tmp_path):
    out, seen = shutil.copytree(finished, tmp_path / "moved"), []
    wider = dataclasses.replace(LDA, segments=["0-2", "2-4"])
    train_in_workers(wider, trials, out, watch=seen.append, devices=1)
    assert (seen[-1].reused, seen[-1].finished) == (3, 3)
    by_segment = table(out, "results").groupby("segment").accuracy.mean()
    assert by_segment["0-2"] > 0.7 and abs(by_segment["2-4"] - 0.5) < 0.12  # the simulator plants its effect at 1-2 s
    train_in_workers(
        wider, dataclasses.replace(trials, signals=trials.signals * 1.01), out, watch=seen.append, devices=1
    )
    assert (seen[-1].reused, seen[-1].finished, len(table(out, "results"))) == (0, 6, 6)
    assert len(list((out / "checkpoints").iterdir())) == 6 + 3 + 6


def test_a_job_whose_loss_turns_nan_fails_alone(finished, trials, tmp_path):
    train_in_workers(
        dataclasses.replace(SMALL, methods=["tfoc"], learning_rates=[1e30, 1e-3]), trials, tmp_path, "sim01", devices=1
    )
    results = table(tmp_path, "results")
    assert results.state.tolist() == ["failed", "done"] and results.accuracy.isna().tolist() == [True, False]
    assert table(tmp_path).p_left.tolist() == first_subject(finished).query("method == 'tfoc'").p_left.tolist()


def test_lda_on_the_real_2b_copy_and_with_shuffled_labels(real_data, tmp_path):
    trials, study = mijax.load(real_data / "bciiv2b-epochs"), mijax.Study(methods=["bandpower-lda"])
    assert table(train(study, trials, tmp_path), "results").accuracy.mean() == pytest.approx(0.674, abs=0.003)
    shuffled = table(train(dataclasses.replace(study, shuffle_labels=True), trials, tmp_path), "results")
    assert shuffled.accuracy.mean() == pytest.approx(0.5, abs=0.025)
