"""Results are never lost, mixed or misreported, and every limit ends in a message."""

import dataclasses
import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import LDA, MIJAX, checkpoint_of, command, spawn, table, train

import mijax
from mijax import cache
from mijax.analysis.report import page
from mijax.engine.autotune import out_of_memory
from mijax.planning.plan import make_plan
from mijax.running.processes import explained
from mijax.storage.directory import RunDirectory
from mijax.storage.manifest import make_manifest
from mijax.training.inputs import feature_table

LDA_FLAGS = ["--methods", "bandpower-lda", "--segments", "0-2"]
OUTPUTS = ("results.csv", "predictions.csv", "curves.csv")


def test_the_folder_stays_locked_until_the_results_are_printed(trials, trials_file, tmp_path, monkeypatch):
    other, refusals = make_manifest(make_plan(dataclasses.replace(LDA, segments=["0-1"]), trials), ""), []

    def start_another(*arguments):
        with (
            pytest.raises(mijax.InputError, match="Another mijax process") as caught,
            RunDirectory(tmp_path).claimed(other, 1, "1", []),
        ):
            pass
        refusals.append(caught)

    monkeypatch.setattr(page, "write_report", start_another)
    monkeypatch.setattr("mijax.api.studies._add_controls", start_another)
    monkeypatch.setattr("mijax.cli.study._print_results", start_another)
    assert command("study", "--data", trials_file, "--out", tmp_path, *LDA_FLAGS, "--devices", 1) == 0
    assert len(refusals) == 3 and not RunDirectory(tmp_path).working_parts()
    with pytest.raises(mijax.RunError, match="Another study"), RunDirectory(tmp_path).holding("another key"):
        pass


def shorten(folder):
    lines = (folder / "predictions.csv").read_text().splitlines(keepends=True)
    (folder / "predictions.csv").write_text("".join(lines[:-2]))


@pytest.mark.parametrize("damage", [shorten, shutil.rmtree])
@pytest.mark.parametrize("released", [False, True])
def test_a_damaged_or_missing_part_replaces_no_table(damage, released, finished, tmp_path, capsys):
    sample = Path(__file__).parents[1] / "storage" / "stored" / "networks-c2829d9" / "run"
    out = shutil.copytree(sample if released else finished, tmp_path / "run")
    before, folder = [(out / name).read_bytes() for name in OUTPUTS], out / table(out, "results").checkpoint[1]
    damage(folder)
    assert command("report", out) == 2 and folder.name in capsys.readouterr().err
    assert [(out / name).read_bytes() for name in OUTPUTS] == before and RunDirectory(out).counts()["left"] == 1


def test_a_part_that_is_damaged_during_a_study_replaces_no_table(finished, tmp_path):
    directory = RunDirectory(out := shutil.copytree(finished, tmp_path / "run"))
    assert len(directory.finished(directory.manifest())) == 6
    shorten(checkpoint_of(out, "tfoc"))
    (out / "results.csv").write_text("as it was")
    with pytest.raises(mijax.InputError, match="damaged"):
        directory.write_tables(directory.manifest())
    assert (out / "results.csv").read_text() == "as it was"


def test_a_full_disk_is_neither_a_lack_of_memory_nor_every_other_failure():
    from_orbax = ValueError(f"RESOURCE_EXHAUSTED: Error writing local file: {os.strerror(errno.ENOSPC)}")
    assert not out_of_memory(from_orbax)
    for error in (from_orbax, OSError(errno.EDQUOT, "quota")):
        assert "Free some disk space" in str(explained(error))
    denied = str(explained(PermissionError(errno.EACCES, "Permission denied", "checkpoints")))
    assert "Permission denied" in denied and "disk" not in denied


def test_segments_of_equally_many_samples_do_not_share_a_program_that_resamples(trials):
    plan = make_plan(mijax.Study(methods=["eegnet"], segments=["0-0.996", "0-0.997"]), trials)
    assert {feature_table(plan.trials, job).shape[2] for job in plan.jobs[::3]} == {127, 128}


def test_what_a_killed_run_left_is_removed(finished, trials, tmp_path):
    out, folder = shutil.copytree(finished, tmp_path / "run"), tmp_path / "cache"
    leftovers = [out / name / ".tmp-1-a" for name in ("features/abc", "figures", "tables", ".locks", "unfinished", ".")]
    leftovers += [folder / ".tmp-1-entry.xla", folder / ".tmp-1-old.xla"]
    for path in (*leftovers, folder / ".tmp-1-in-progress.xla"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    os.utime(leftovers[-1], (0, 0))
    train(LDA, trials, out)
    with cache.entry(folder / "entry.xla"):
        assert not any(path.exists() for path in leftovers) and (folder / ".tmp-1-in-progress.xla").exists()


def test_a_users_signal_py_does_not_reach_the_workers(trials_file, tmp_path, monkeypatch):
    (tmp_path / "signal.py").write_text("")
    monkeypatch.chdir(tmp_path)
    assert command("study", "--data", trials_file, *LDA_FLAGS, "--devices", 1, "--shard", "1/3") == 0


CAPPED = """
import resource, mijax.cli.main
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
mijax.cli.main.main()
"""


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--shard 1/100000000", 0, "To train here: 1."),
        ("--shard 99999999/100000000 --hosts 1000000000 --rank 7", 0, "To train here: 0."),
        ("--sfreq 1000000", 2, "lower --sfreq"),
        ("--data {trials} --sfreq 1000000", 2, "lower --sfreq"),
        ("{nested}", 2, "nested too deeply"),
        ("--lane-width 4096 --seeds " + " ".join(map(str, range(200))), 2, "lower --lane-width"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_limit_holds_under_a_cap_on_memory_and_time(flags, code, words, trials_file, tmp_path):
    (tmp_path / "nested.toml").write_text("seeds = " + "[" * 5000 + "]" * 5000)
    flags = flags.format(trials=trials_file, nested=tmp_path / "nested.toml").split()
    process = spawn("study", *flags, "--dry-run", program=[sys.executable, "-c", CAPPED], cwd=tmp_path)
    said = "".join(process.communicate())
    assert process.returncode == code and words in said and "Traceback" not in said


def test_the_dry_run_counts_the_memory_of_every_lane(capsys):
    sizes = []
    for width in (1, 3, 4, 64):
        assert command("study", "--lane-width", width, "--dry-run", "--json") == 0
        sizes.append(json.loads(capsys.readouterr().out)["bytes_per_worker"])
    assert sizes[0] < sizes[1] < sizes[2] == sizes[3]  # The simulator has four folds.


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [["methods"], ["methods", "--json"], ["study", "--help"]])
def test_a_full_standard_output_ends_in_a_message(words):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*MIJAX, *words], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and done.stderr.startswith("mijax: error: Cannot write the output")
    assert len(done.stderr.splitlines()) == 1
