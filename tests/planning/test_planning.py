import dataclasses
import json
import os

import numpy as np
import pytest
from studies import LDA, command

import mijax
from mijax.planning.costs import step_seconds
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.running.forecast import forecast
from mijax.settings.compute import Compute


def keys(study, trials):
    return {job.key for job in make_plan(study, trials).jobs}


def test_presets(trials):
    sizes = {
        name: len(make_plan(open_study(name).study, trials).cells) for name in ("demo", "time-segments", "full-grid")
    }
    assert sizes == {"demo": 18, "time-segments": 9, "full-grid": 81}


def test_a_method_is_not_repeated_for_a_setting_that_it_ignores(trials):
    study = mijax.Study(methods=["tfoc", "bandpower-lda"], windows=[64, 128, 64], overlaps=[0.25, 0.5])
    assert [cell.method for cell in make_plan(study, trials).cells] == ["tfoc"] * 4 + ["bandpower-lda"]
    assert keys(dataclasses.replace(LDA, epochs=3), trials) == keys(LDA, trials)


def test_tf32_reaches_every_network(trials):
    plan = make_plan(mijax.Study(methods=["compact", "eegnet", "bandpower-lda"], precision="tf32"), trials)
    assert [cell.precision for cell in plan.cells] == ["tf32", "tf32", None]


def test_equal_shapes_and_all_learning_rates_share_a_program(trials):
    study = dataclasses.replace(open_study("time-segments").study, learning_rates=[1e-3, 1e-4], seeds=[0, 1])
    assert len({job.blueprint for job in make_plan(study, trials).jobs}) == 4


@pytest.mark.parametrize(
    "change",
    [
        {"segments": "0-3"},
        {"windows": 128},
        {"overlaps": 0.25},
        {"seeds": 1},
        {"epochs": 3},
        {"patience": 3},
        {"bands": "8-28"},
        {"scalings": "log"},
        {"optimizers": "adam"},
        {"learning_rates": 0.01},
        {"batching": "shuffled"},
        {"batch_sizes": 16},
        {"precision": "bf16"},
        {"precision": "tf32"},
        {"subjects": ["sim01", "sim02"]},
        {"sessions": "1"},
        {"test_sessions": "2"},
        {"audit_selection": True},
        {"shuffle_labels": True},
    ],
    ids=str,
)
def test_a_changed_setting_reuses_nothing(trials, change):
    assert not keys(mijax.Study(), trials) & keys(mijax.Study(**change), trials)


def test_keys_follow_the_content_of_the_data(trials, trials_file):
    signals = trials.signals.copy()
    signals[-1, 0, 999] += 0.01
    changes = [{"signals": signals}, {"labels": np.roll(trials.labels, 1)}, {"sfreq": 249}, {"tmin": -0.5}]
    assert not any(keys(LDA, trials) & keys(LDA, dataclasses.replace(trials, **change)) for change in changes)
    assert keys(LDA, mijax.load(trials_file)) == keys(LDA, trials)
    assert keys(mijax.Study(segments=["0.0-4"], overlaps=[0.5]), trials) == keys(mijax.Study(), trials)


def test_a_dry_run_writes_nothing(tmp_path, capsys):
    assert command("study", "time-segments", "--seeds", 0, 1, "--dry-run", "--out", tmp_path / "run") == 0
    out, err = capsys.readouterr()
    assert all(text in out for text in ("72 jobs", "4 compiled shapes", "3 × 23 × 9", "Memory", "Estimated time"))
    assert "Simulated" in err and not list(tmp_path.iterdir())


def test_the_estimate_counts_a_frozen_backbone_once_for_each_segment(trials, tmp_path):
    def seconds(**grid):
        study = mijax.Study(methods=["stft-resnet18"], freeze=True, weights="random", protocol="loso", **grid)
        return forecast(make_plan(study, trials), tmp_path, Compute(devices=1)).tasks[0].seconds

    one_pass = seconds(segments=["0-3", "1-4"]) - seconds(seeds=[0, 1])
    assert 0.03 < one_pass / len(trials) < 0.15  # ResNet-18 takes a core about 0.07 s a trial


@pytest.mark.parametrize(
    ("network", "conv", "measured"),
    [
        ("squeezenet", "native", 0.075),
        ("squeezenet", "lax", 0.15),
        ("resnet18", "native", 0.16),
        ("resnet18", "lax", 0.7),
    ],
)
def test_the_estimate_of_fine_tuning_is_near_the_measured_seconds_a_trial(network, conv, measured, trials):
    job = make_plan(mijax.Study(methods=[f"stockwell-{network}"], weights="random"), trials).jobs[0]
    assert step_seconds(job.blueprint, job.size, conv) / job.blueprint.batch == pytest.approx(measured, rel=0.3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_file_as_people_save_it(tmp_path, trials_file, encoding, capsys):
    lines = [
        'Preset = "time-segments"',
        f"data = {json.dumps(os.path.relpath(trials_file, tmp_path))}",
        "SEEDS = [1, 2]",
    ]
    path = tmp_path / "étude 1.TOML"
    path.write_bytes("\r\n".join([*lines, "test-sessions = 2", "windows = 128"]).encode(encoding))
    assert open_study(path).study.test_sessions == ("2",)
    assert command("study", path, "--segments", "0-1", "--dry-run") == 0
    assert "6 jobs: 1 cell × 3 folds × 2 seeds" in capsys.readouterr().out
