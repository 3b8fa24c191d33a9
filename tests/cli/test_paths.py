"""Any path works wherever a path is taken."""

import os
import shutil

import numpy as np
import pytest
from studies import LDA, command, table

import mijax
from mijax.reading.formats.npz import export
from mijax.storage.checkpoint import read_arrays, read_record, write_checkpoint

FLAGS = ("--methods", "bandpower-lda", "--segments", "0-2", "--devices", 1)


@pytest.fixture
def inside(tmp_path, monkeypatch):
    """The working folder is `tmp_path/work`, the home folder is `tmp_path`, and `link` leads to `tmp_path/deep`."""
    (tmp_path / "work").mkdir()
    (tmp_path / "deep").mkdir()
    (tmp_path / "work" / "link").symlink_to(tmp_path / "deep")
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


@pytest.fixture
def checkpoint(finished):
    return finished / table(finished, "results").query("method == 'bandpower-lda'").checkpoint.iloc[0]


def test_a_study_writes_above_the_working_folder_and_is_found_again_however_that_is_spelt(inside, trials):
    export(trials, inside / "trials.npz")
    assert command("study", *FLAGS, "--data", "../trials.npz", "--out", "../run") == 0
    before = table(inside / "run", "results")
    assert len(before) == 3 and (inside / "run" / "report.html").exists()
    assert mijax.run("~/run/repeat.toml", out="~/run", devices=1).seconds.tolist() == before.seconds.tolist()
    assert command("status", "link/../run") == command("inspect", "absent/../../run") == 0
    assert [path.name for path in (inside / "work").iterdir()] == ["link"]


@pytest.mark.parametrize("above", ["..", "~", "link/..", "absent/../..", "./../deep/../"])
def test_every_command_takes_a_path_that_leads_upwards(above, inside, checkpoint, trials):
    shutil.copytree(checkpoint, inside / "model")
    export(trials.select(["sim01"]), inside / "person.npz")
    assert command("data", f"{above}/person.npz", f"--export={above}/copy.npz") == 0
    assert command("adapt", f"{above}/model", f"{above}/copy.npz", f"--out={above}/first") == 0
    mijax.load_checkpoint(f"{above}/model").adapt(mijax.load(f"{above}/copy.npz"), out=f"{above}/second")
    assert command("predict", f"{above}/first", f"{above}/copy.npz", f"--out={above}/predictions.csv") == 0
    expected = mijax.load_checkpoint(inside / "second").predict(trials.select(["sim01"]))
    np.testing.assert_allclose(table(inside).p_left, expected[:, 0], atol=1e-5)
    assert [path.name for path in (inside / "work").iterdir()] == ["link"]


@pytest.mark.parametrize(
    "name", ["a b", "é日本", "a%20b#", "a\\b", "x.__lock", "gs:", "{a}*", os.fsdecode(b"\xe9t\xe9")], ids=ascii
)
def test_a_checkpoint_can_be_written_and_read_under_any_name(name, checkpoint, tmp_path):
    arrays = read_arrays(checkpoint, record := read_record(checkpoint))
    (tmp_path / name).mkdir()
    write_checkpoint(tmp_path / name / name, record, arrays, "")
    found = read_arrays(tmp_path / name / name, read_record(tmp_path / name / name))
    np.testing.assert_array_equal(found["weights"]["head/kernel"], arrays["weights"]["head/kernel"])


def test_a_study_runs_in_the_working_folder_whatever_that_is_called(trials, tmp_path, monkeypatch):
    (folder := tmp_path / os.fsdecode(b"\xe9t\xe9 a\\b")).mkdir()
    monkeypatch.chdir(folder)
    results = mijax.run(LDA, trials, out=".", devices=1)
    assert mijax.load_checkpoint(results.checkpoint[0]).trained_on == ("sim02", "sim03")


def test_two_dots_are_never_taken_for_a_name(inside, trials):
    (inside / "anna" / "notes").mkdir(parents=True)
    np.savez(inside / "anna" / "run.npz", X=trials.signals[:30], y=trials.labels[:30])
    os.chdir(inside / "anna" / "notes")
    assert set(mijax.load("..", sfreq=250, pattern="{subject}/run").subjects) == {"anna"}
