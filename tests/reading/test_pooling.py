"""Several data sets as one."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from caps import capped, write_recordings
from scipy import signal
from studies import LDA, command, table, without_processes

import mijax
from mijax.api.sources import plan_study
from mijax.planning.study_file import open_study
from mijax.reading.formats.npz import export
from mijax.reading.options import ReadOptions


def saved(trials, path, **facts):
    export(
        dataclasses.replace(trials, source=dataclasses.replace(trials.source, dataset=None, assumptions=(), **facts)),
        path,
    )
    return path


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """The second is faster and louder, lies in another order, and has a further channel and class."""
    folder, other = tmp_path_factory.mktemp("sets"), mijax.simulate(3, 1, 30, sfreq=500, seed=1)
    signals, labels = 5 * other.signals[:, [2, 1, 0, 0]], other.labels.copy()
    labels[:4] = "feet"
    other = dataclasses.replace(other, signals=signals, channels=["C4", "Cz", "C3", "Pz"], labels=labels)
    return saved(mijax.simulate(2, 1, 30), folder / "here.npz", reference="A1"), saved(
        other, folder / "there.npz", reference="Cz"
    )


def test_they_are_pooled_on_what_they_share_and_all_else_is_told(sets):
    pool, here, there = mijax.load(list(sets)), *map(mijax.load, sets)
    assert (pool.channels, pool.classes, pool.sfreq) == (("C3", "Cz", "C4"), ("left", "right"), 250)
    assert np.unique(pool.subjects).tolist() == [
        "here:sim01",
        "here:sim02",
        "there:sim01",
        "there:sim02",
        "there:sim03",
    ]
    np.testing.assert_array_equal(pool.signals[:60], here.signals)
    expected = signal.resample_poly(there.pick(pool.channels).signals[4:], 1, 2, axis=2)
    np.testing.assert_allclose(pool.signals[60:, :, 20:-20], expected[..., 20:-20], atol=0.05)
    assert pool.labels[60:].tolist() == there.labels[4:].tolist()
    assert pool.source.dropped == {"the class feet of there is not in every data set": 4}
    told = " ".join([*pool.source.warnings, *pool.source.assumptions])
    for words in ("has them: Pz", "equal names", "different references (A1", "amplitudes differ", "from 500 to 250 Hz"):
        assert words in told


def test_sets_that_agree_keep_their_subjects_names_and_get_no_warning(tmp_path):
    trials = mijax.simulate(4, 1, 20)
    paths = [
        saved(trials.select(names), tmp_path / f"{n}.npz") for n, names in enumerate([["sim01"], ["sim03", "sim04"]])
    ]
    pool = mijax.load(paths)
    assert set(pool.subjects) == {"sim01", "sim03", "sim04"} and not pool.source.warnings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda x: dataclasses.replace(x, subjects="new", signals=x.signals[..., ::2] * 3, sfreq=125),
            "in two data sets",
        ),
        (lambda x: dataclasses.replace(x, channels=["O1", "Oz", "O2"]), "no channel in common"),
        (
            lambda x: dataclasses.replace(x, signals=x.signals[..., ::-1], labels=["feet", "left"] * 15),
            "fewer than two classes",
        ),
    ],
)
def test_what_cannot_be_pooled_is_refused(change, cause, sets, tmp_path, capsys):
    other = saved(change(mijax.load(sets[0], subjects="sim02")), tmp_path / "other.npz")
    assert command("study", "--data", sets[0], other, "--out", tmp_path / "run", "--dry-run") == 2
    assert cause in capsys.readouterr().err


def test_leaving_a_data_set_out_trains_on_the_others_and_the_report_shows_each(sets, tmp_path, capsys):
    flags = ["--methods", "bandpower-lda", "--segments", "0-2", "--align", "--devices", 1, "--out", tmp_path]
    with without_processes():
        assert command("study", "--data", *sets, "--protocol", "leave-data-set-out", "--controls", *flags) == 0
    results = table(tmp_path, "results")
    assert results.fold.tolist() == results.data_set.tolist() == ["here"] * 2 + ["there"] * 3
    assert results.accuracy.mean() > 0.8 and "Data set there: 86 trials of 3 subjects" in capsys.readouterr().err
    assert mijax.load_checkpoint(tmp_path / results.checkpoint[4]).trained_on == ("here:sim01", "here:sim02")
    means = pd.read_csv(tmp_path / "tables/by-data-set.csv").iloc[0]
    assert means["there"].startswith(f"{100 * results.accuracy[2:].mean():.1f}")
    assert pd.read_csv(tmp_path / "tables/data-sets.csv")["rate, Hz"].tolist() == [250, 500]
    assert "Each data set was left out in turn" in (tmp_path / "report.html").read_text()
    file = open_study(tmp_path / "repeat.toml")
    assert plan_study(file.study, file.data, file.reading).key == json.loads((tmp_path / "run.json").read_text())["key"]


def test_trials_a_path_and_an_export_of_the_pool_give_the_same_folds(sets, tmp_path):
    assert command("data", *sets, "--export", tmp_path / "pool.npz") == 0
    study = dataclasses.replace(LDA, protocol="leave-data-set-out")
    forms = (list(sets), [mijax.load(sets[0]), sets[1]], tmp_path / "pool.npz")
    assert len({plan_study(study, data, ReadOptions()).key for data in forms}) == 1
    for data, subjects in ((sets[0], None), (list(sets), ["here:sim01", "here:sim02"])):
        with pytest.raises(mijax.InputError, match="needs trials of several data sets"):
            plan_study(dataclasses.replace(study, subjects=subjects), data, ReadOptions())


def test_simulated_data_in_a_pool_is_never_passed_off_as_recorded(sets):
    plan = plan_study(LDA, [mijax.simulate(1, 1, 20, seed=7), sets[1]], ReadOptions())
    assert plan.trials.source.dataset == "simulated"


def test_a_spatial_step_sees_all_channels_that_the_sets_share(tmp_path):
    paths = [
        write_recordings(capped(1, 12, seed).pick(names), tmp_path / str(seed))
        for seed, names in enumerate([["motor", "frontal"], ["frontal", "C3", "C4", "Cz", "Pz"]])
    ]
    (job, _) = plan_study(dataclasses.replace(LDA, prepare=["average"]), paths, ReadOptions()).jobs
    assert job.problem.channels == ("C3", "Cz", "C4") and len(job.problem.montage.channels) == 10


def test_a_preset_may_follow_the_data_and_the_flag_may_be_repeated(sets, capsys):
    for words in (["--seeds", 0, "--data", *sets, "demo"], ["demo", "--data", sets[0], f"--data={sets[1]}"]):
        assert command("study", *words, "--dry-run") == 0
        assert "18 cells × 5 folds" in capsys.readouterr().out
