"""The report's command repeats the study, whatever has become of the study file."""

import json
import shlex

import pytest
from studies import command

from mijax.planning.study_file import PRESETS, StudyFile, open_study
from mijax.reading.options import ReadOptions
from mijax.settings.study import Study


def test_the_command_outlives_the_study_file(trials_file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plans").mkdir()
    (tmp_path / "plans" / "trials.npz").symlink_to(trials_file)
    path = tmp_path / "plans" / "my study.toml"
    path.write_text('data = "trials.npz"\nmethods = ["bandpower-lda"]\nsegments = ["0-2"]\nchannels = ["C3", "C4"]')
    assert command("study", "plans/my study.toml", "--subjects", "sim01", "sim02") == 0
    out = tmp_path / "runs" / "my study"
    before, printed = json.loads((out / "run.json").read_text()), capsys.readouterr()
    lines = [line for line in (printed.out + printed.err).splitlines() if line]
    assert len(lines) == len(set(lines)) and "reaches" in printed.out
    path.unlink()
    assert command(*shlex.split(before["command"])[1:]) == 0 and "2 jobs, 2 already finished" in capsys.readouterr().err
    after = json.loads((out / "run.json").read_text())
    assert [after[name] for name in ("jobs", "command", "study_file")] == [
        before[n] for n in ("jobs", "command", "study_file")
    ]


AWKWARD = StudyFile(
    Study(weights="random", stimuli={'a "b"\\': 13}, subjects=["é\n=1"], steps=[{"freeze": True}, {"freeze": False}]),
    ReadOptions(events={"left": [1, 2]}, tmin=0, drop_flagged=True),
    "moabb:BNCI2014_004",
)


@pytest.mark.parametrize("file", [AWKWARD, *map(open_study, PRESETS)], ids=["awkward", *PRESETS])
def test_a_kept_file_reads_back_the_same(file, tmp_path):
    (tmp_path / "kept.toml").write_text(file.text())
    assert open_study(tmp_path / "kept.toml") == file
