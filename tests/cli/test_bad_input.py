import dataclasses

import numpy as np
import pytest
from studies import command, spawn

from mijax.reading.formats.npz import export


@pytest.fixture
def refused(tmp_path, capsys):
    """Runs a study that must stop before it writes anything, and returns the message."""

    def run(*flags):
        assert command("study", *flags, "--out", tmp_path / "out") == 2
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err.splitlines()[-1]

    return run


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--data nowhere", "nowhere: no such file"),
        ("--subjects sim01", "only one subject"),
        ("--subjects sim01 B07", "Valid: sim01, sim02"),
        ("--sessions 9", "Unknown session '9'"),
        ("--segments 3-5", "span 0 to 4 s"),
        ("--segments=-1-1", "outside the trials"),
        ("--segments 2-1", "must end after it starts"),
        ("--segments two", "such as 0-4"),
        ("--segments 0-0.01", "fewer than 8 samples"),
        ("--overlaps 1", "--overlaps: 1.0 is out of range"),
        ("--overlaps nan", "out of range"),
        ("--windows 0", "--windows"),
        ("--epochs 0", "--epochs"),
        ("--seeds -1", "--seeds"),
        ("--bands 8-130", "Nyquist"),
        ("--batch-sizes 2", "cannot balance 3 subjects"),
        ("--methods tfco", "Valid: tfoc, compact, bandpower-lda"),
        ("--channels C3 Pz", "no channel Pz"),
        ("--precision f16", "Valid: f32, tf32, bf16"),
        ("--shard 3/2", "I from 1 to N"),
        ("--hosts 2", "go together"),
        ("--detach", "needs --slurm"),
        ("--slurm tasks=0", "--slurm tasks"),
        ("--slurm tasks", "KEY=VALUE"),
        ("--slurm gpus=many", "--slurm gpus"),
        ("--slurm time=4h", "time=4:00:00"),
        ("--slurm nodes=4", "tasks=N"),
        ("--slurm tasks=2 --shard 1/2", "Leave out --shard"),
        ("--windows 65536 --overlaps 0.99999 --batch-sizes 100000", "the limit is"),
        ("segments", "Valid: ablation, authors, compare, demo, full-grid, networks, p300, ssvep, time-segments"),
        ("missing.toml", "no such study file"),
    ],
)
def test_bad_flags(refused, flags, words):
    assert words in refused(*flags.split())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("segmnts = ['0-4']", "Did you mean 'segments'? Valid: format, preset, data, test_data, out"),
        ("segments = [0-4]", "not valid TOML"),
        ("epochs = 'ten'", "not a number"),
        ("epochs = [1, 2]", "not a number"),
        ("windows = []", "is empty"),
        ("audit_selection = 'no'", "true or false"),
        ("# nothing", "is empty"),
        ("format = 2", "Upgrade mijax"),
        ('format = "one"', "must be a number"),
    ],
)
def test_bad_study_files(refused, tmp_path, text, words):
    (tmp_path / "study.toml").write_text(text)
    message = refused(tmp_path / "study.toml")
    assert words in message and "study.toml" in message


def test_bad_trials(refused, trials, tmp_path):
    holed, copied = trials.signals.copy(), trials.signals.copy()
    holed[61, 2, 5], copied[-1] = np.nan, copied[0]
    for change, words in [
        ({"labels": "left"}, "only one class"),
        ({"labels": ""}, "no label"),
        ({"signals": holed}, "subject sim02, session 1, trial 1, channel C4"),
        ({"signals": copied}, "the same trial appears"),
    ]:
        export(dataclasses.replace(trials, **change), tmp_path / "bad.npz")
        assert words in refused("--data", tmp_path / "bad.npz")


def test_a_grid_beyond_the_limit(refused):
    many = list(map(str, range(2, 1000)))
    assert "the limit is 1,000,000" in refused("--seeds", *many, "--windows", *many)


@pytest.mark.parametrize("name", ["thesis.tex", "results.csv", "run.json"])
def test_someone_elses_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    process = spawn("study", "--out", tmp_path)
    out, error = process.communicate()
    assert (process.returncode, out, error.count("\n")) == (2, "", 1) and name in error
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


def test_an_export_never_overwrites_other_data(tmp_path, trials_file):
    np.savez(tmp_path / "mine.npz", x=1)
    assert command("data", trials_file, "--export", tmp_path / "mine.npz") == 2
    assert command("data", trials_file, "--subjects", "sim01", "--export", trials_file) == 2
    assert list(np.load(tmp_path / "mine.npz")) == ["x"]
