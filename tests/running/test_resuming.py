"""Interruptions, shards and hosts, with real processes."""

import dataclasses
import json
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from studies import (
    LDA,
    LONGER_FLAGS,
    SMALL,
    SMALL_FLAGS,
    checkpoint_of,
    command,
    spawn,
    table,
    train,
    train_in_workers,
    wait_for,
)

import mijax
from mijax.planning.plan import make_plan
from mijax.storage.directory import RunDirectory
from mijax.storage.manifest import make_manifest
from mijax.storage.snapshot import snapshot_step

LDA_FLAGS = ["--methods", "bandpower-lda", "--segments", "0-2"]
# The command, which saves its jobs and notes their progress after every round instead of every few seconds.
EAGER = """
import signal, mijax.running.dispatcher, mijax.cli.main
signal.signal(signal.SIGINT, signal.default_int_handler)  # tests in a background job inherit an ignored Ctrl-C
mijax.running.pool.WORKER_MODULE = "test_resuming_worker"
mijax.running.dispatcher.NOTE_SECONDS = 0
mijax.cli.main.main()
"""
EAGER_WORKER = """
import mijax.engine.trainer
from mijax.running.worker import main
mijax.engine.trainer.SAVE_SECONDS, mijax.engine.trainer.SAVE_SHARE = 0, float("inf")
"""


@pytest.fixture
def start(trials_file, tmp_path):
    """Starts the small study in `tmp_path / "run"`, and returns once a job is part of the way through."""
    (tmp_path / "test_resuming_worker.py").write_text(EAGER_WORKER)
    processes = []

    def started(*flags):
        flags = ["--data", trials_file, "--out", tmp_path / "run", *SMALL_FLAGS, *flags]
        program = [sys.executable, "-c", EAGER]
        processes.append(spawn("study", *flags, program=program, cwd=tmp_path, start_new_session=True))
        wait_for(lambda: any((tmp_path / "run" / "unfinished").glob("[!.]*.npz")), processes[-1])
        return processes[-1]

    yield started
    for process in processes:
        process.kill()
        process.communicate()


def suspend(process, out):
    """At a moment when it is not writing the tables, for which others would wait."""
    with RunDirectory(out).guard():
        process.send_signal(signal.SIGSTOP)
        wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED, process)


def kill(process):
    """kill -9 of the parent alone. Its workers must follow."""
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.communicate(timeout=60)  # returns only once the workers have closed the pipes too
    assert workers


def status(out, capsys):
    assert command("status", out, "--json") == 0
    return json.loads(capsys.readouterr().out)


def assert_same_predictions(out, finished):
    assert (out / "predictions.csv").read_bytes() == (finished / "predictions.csv").read_bytes()
    assert not list((out / "unfinished").iterdir()) and not list(out.rglob(".tmp-*"))


def test_kill_and_resume_while_a_second_process_is_refused(start, finished, trials, trials_file, tmp_path, capsys):
    process, out, notices = start(), tmp_path / "run", []
    suspend(process, out)  # so that it cannot finish meanwhile
    assert command("study", "--data", trials_file, "--out", out, *SMALL_FLAGS) == 2
    assert "Another mijax process" in capsys.readouterr().err
    assert status(out, capsys)["running"] > 0
    kill(process)
    counts = status(out, capsys)
    assert counts == {"done": counts["done"], "running": 0, "failed": 0, "left": 6 - counts["done"]}
    assert command("status", out) == 0 and "To finish it:\n  mijax study --data" in capsys.readouterr().out
    train_in_workers(SMALL, trials, out, watch=lambda status: notices.extend(status.notices), devices=1)
    assert notices[0].startswith("Resuming")
    assert_same_predictions(out, finished)
    assert (out / "curves.csv").read_bytes() == (finished / "curves.csv").read_bytes()


def test_ctrl_c_then_resume_on_the_accelerator_path(start, finished, trials, tmp_path):
    process, out = start(), tmp_path / "run"
    os.killpg(process.pid, signal.SIGINT)
    error = process.communicate()[1]
    assert process.returncode == 130 and "same command" in error and "Traceback" not in error
    train_in_workers(SMALL, trials, out, mesh=True, devices=2, lane_width=1)
    np.testing.assert_allclose(table(out).p_left, table(finished).p_left, atol=0.02)
    probabilities = mijax.load_checkpoint(checkpoint_of(out, "tfoc")).predict(trials.select(["sim01"]))
    np.testing.assert_allclose(probabilities[:, 0], table(out).p_left[:60], atol=1e-4)


def test_sigterm_saves_every_step(trials_file, tmp_path):
    flags = ["--data", trials_file, "--out", tmp_path, *LONGER_FLAGS, "--devices", 1]
    process, directory = spawn("study", *flags, start_new_session=True), RunDirectory(tmp_path)
    wait_for(lambda: any(directory.running().values()), process)
    steps = directory.running()
    os.killpg(process.pid, signal.SIGTERM)  # as SLURM does, to the workers too
    assert "same command" in process.communicate()[1] and process.returncode == 130
    assert all(directory.record(key) or snapshot_step(directory.snapshot(key)) >= step for key, step in steps.items())


def test_a_killed_shard_completes_the_study_with_nothing_done_twice(start, finished, trials, tmp_path):
    process, out, seen = start("--shard", "1/2", "--devices", "1"), tmp_path / "run", []
    suspend(process, out)
    train_in_workers(SMALL, trials, out, shard="2/2", devices=1)  # beside the first
    kill(process)
    before = {path: path.stat().st_mtime_ns for path in out.glob("checkpoints/[!.]*/job.json")}
    assert 0 < len(before) < 6
    train_in_workers(SMALL, trials, out, watch=seen.append, shard="1/2")
    assert seen[-1].finished == 6 - len(before)
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    assert_same_predictions(out, finished)


def test_only_shards_of_one_study_and_split_share_a_directory(trials, tmp_path):
    directory, groups = RunDirectory(tmp_path), dataclasses.replace(LDA, protocol="group-kfold", folds=2)
    same, other = (make_manifest(make_plan(study, trials), "") for study in (groups, SMALL))
    with directory.claimed(same, 1, "2", []), directory.claimed(same, 2, "2", []):
        assert directory.working_parts() == ["shard-1-of-2", "shard-2-of-2"]
    with directory.claimed(same, 1, "2", []):
        for manifest, part, parts in [(same, 1, 2), (same, 2, 3), (same, 1, 1), (other, 2, 2)]:
            with pytest.raises(mijax.InputError, match="Another"), directory.claimed(manifest, part, str(parts), []):
                pass


def test_a_shard_removes_the_note_that_it_was_killed_in_writing_and_no_others(trials, tmp_path):
    (tmp_path / ".locks").mkdir()
    notes = [tmp_path / ".locks" / f".tmp-0-jobs-of-shard-{part}-of-2.json" for part in (1, 2)]
    for note in notes:
        note.touch()
    with RunDirectory(tmp_path).claimed(make_manifest(make_plan(LDA, trials), ""), 1, "2", []):
        assert [note.exists() for note in notes] == [False, True]


def test_nobody_waits_for_ever_on_a_suspended_process(tmp_path, monkeypatch):
    monkeypatch.setattr("mijax.storage.directory.GUARD_SECONDS", 0.1)
    holder = RunDirectory(tmp_path)
    # A thread may take the guard again, so another thread stands for the other process.
    with holder.guard(), holder.guard(), ThreadPoolExecutor(1) as other:
        assert "suspended" in str(other.submit(RunDirectory(tmp_path).guard).exception())


def test_a_full_disk_is_explained_and_the_study_goes_on(finished, trials, trials_file, tmp_path):
    # Room for the shared signals, but not for a network's state.
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, 2_500_000)){EAGER}"
    (tmp_path / "test_resuming_worker.py").write_text(EAGER_WORKER)
    out, program = shutil.copytree(finished, tmp_path / "run"), [sys.executable, "-c", limited]
    shutil.rmtree(checkpoint_of(out, "tfoc"))
    flags = ["--data", trials_file, "--out", out, *SMALL_FLAGS]
    process = spawn("study", *flags, program=program, cwd=tmp_path)
    error = process.communicate()[1]
    assert process.returncode == 1 and "Free some disk space" in error and "Traceback" not in error
    assert len(table(out, "results")) == 5
    (checkpoint_of(out, "bandpower-lda") / "job.json").write_text("{")  # a damaged job is done again too
    assert_same_predictions(train_in_workers(SMALL, trials, out), finished)


def test_hosts_do_not_wait_for_one_another_and_the_last_writes_the_report(
    finished, trials_file, tmp_path, monkeypatch, capsys
):
    flags = ["--data", trials_file, "--out", tmp_path, *LDA_FLAGS, "--coordinator", "127.0.0.1:1", "--devices", 1]
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    for rank in "01":
        assert not (tmp_path / "report.html").exists()
        monkeypatch.setenv("OMPI_COMM_WORLD_RANK", rank)
        assert command("study", *flags) == 0
        assert ("mean ± SD" in capsys.readouterr().out) == (rank == "1")  # a part's mean would mislead
    assert table(tmp_path).p_left.tolist() == table(finished).query("method != 'tfoc'").p_left.tolist()
    timing = json.loads((tmp_path / "timing.json").read_text())
    assert [worker["part"] for worker in timing["workers"]] == ["shard-1-of-2", "shard-2-of-2"]
    assert (tmp_path / "figures" / "timing.svg").exists() and "Unfinished" not in (tmp_path / "report.html").read_text()


def test_ranks_that_were_given_the_same_shard_leave_it_to_one(trials, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "1")
    seen = []
    with RunDirectory(tmp_path).claimed(make_manifest(make_plan(LDA, trials), "mijax study"), 1, "2", []):
        train(LDA, trials, tmp_path, shard="1/2", watch=seen.append)
    assert "Another rank" in seen[0].notices[0] and not list((tmp_path / "checkpoints").iterdir())
