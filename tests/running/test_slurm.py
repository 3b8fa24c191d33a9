"""Studies on a real SLURM. They submit jobs, so they run only where MIJAX_TEST_SLURM or SLURM_SANDBOX allows it."""

import contextlib
import dataclasses
import json
import os
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest
from studies import (
    LDA,
    LONGER,
    LONGER_FLAGS,
    MIJAX,
    SMALL,
    SMALL_FLAGS,
    command,
    spawn,
    table,
    train_in_workers,
    wait_for,
)

import mijax
from mijax.planning.plan import make_plan
from mijax.running.messages import write_plan
from mijax.running.slurm import task
from mijax.running.slurm.queue import Submission, last_submission
from mijax.running.slurm.script import submitting_environment
from mijax.running.slurm.task import Submitted, installation
from mijax.settings.slurm import parse_request
from mijax.storage.checkpoint import FILES_AND_FOLDERS
from mijax.storage.directory import RunDirectory
from mijax.storage.snapshot import snapshot_step

on_slurm = pytest.mark.skipif(
    not (shutil.which("sbatch") and os.environ.keys() & {"MIJAX_TEST_SLURM", "SLURM_SANDBOX"}),
    reason="needs a SLURM cluster that may be used: set MIJAX_TEST_SLURM=1",
)


def slurm(*arguments):
    return subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=True).stdout


def until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def same_predictions(out, other):
    return (out / "predictions.csv").read_bytes() == (other / "predictions.csv").read_bytes()


@pytest.fixture(scope="module")
def longer(trials, tmp_path_factory):
    return train_in_workers(LONGER, trials, tmp_path_factory.mktemp("longer"))


@pytest.fixture
def out(tmp_path):
    out = tmp_path / "Ada's 100%_run $(x)"
    yield out
    if submission := last_submission(out):
        subprocess.run(["scancel", submission.job], check=False)


@on_slurm
def test_an_array_keeps_children_with_their_parents(trials, tmp_path):
    study = dataclasses.replace(LDA, adapt=["online", "finetune"])
    results = mijax.run(study, trials, out=tmp_path / "cluster", slurm="tasks=2")
    train_in_workers(study, trials, tmp_path / "local")
    assert len(results) == 6 and same_predictions(tmp_path / "cluster", tmp_path / "local")


@on_slurm
def test_an_array_shares_the_rounds_of_a_search_and_its_permutations(trials, tmp_path):
    study = dataclasses.replace(LDA, segments=["0-2", "1-3", "2-4", "0.5-2.5", "1.5-3.5"], search=5, permutations=3)
    mijax.run(study, trials, out=tmp_path / "cluster", slurm="tasks=2")
    local = mijax.load_run(train_in_workers(study, trials, tmp_path / "local"))
    assert (
        same_predictions(tmp_path / "cluster", tmp_path / "local")
        and not (tmp_path / "cluster/slurm/plan.bin").exists()
    )
    assert table(tmp_path / "cluster", "permutations").accuracy.tolist() == pytest.approx(
        list(local.permutations.accuracy)
    )


@on_slurm
def test_an_array_gives_the_predictions_of_a_local_run(finished, trials_file, out, capsys):
    flags = ["--data", trials_file, "--out", out, *SMALL_FLAGS, "--slurm", "tasks=2", "gpus=1", "time=10"]
    assert command("study", *flags, "comment=it's $(touch hacked) `x` #1") == 0
    printed, said = capsys.readouterr()
    assert "report.html" in printed and "6 jobs, 0 already finished, on 2 tasks" in said
    assert same_predictions(out, finished) and not (out / "slurm/plan.bin").exists()
    submission = last_submission(out)
    assert "Comment=it's $(touch hacked) `x` #1" in slurm("scontrol", "show", "job", submission.job)
    assert all("already finished" in submission.log(out, number).read_text() for number in (0, 1))
    assert command("study", *flags) == 0 and last_submission(out) == submission


@on_slurm
def test_a_detached_study_is_submitted_once_and_ends_with_its_report(finished, trials, out, capsys):
    request = {"tasks": 2, "hold": True}
    assert mijax.run(SMALL, trials, out=out, slurm=request, detach=True).empty
    submission = last_submission(out)
    mijax.run(SMALL, trials, out=out, slurm=request, detach=True)
    assert last_submission(out) == submission and submission.states() == ["PENDING"] * 2
    for study, where in [(SMALL, {}), (LDA, {"slurm": request})]:
        with pytest.raises(mijax.InputError, match=f"scancel {submission.job}"):
            mijax.run(study, trials, out=out, **where)
    assert command("status", out) == 0 and "6 left.\nSLURM job" in capsys.readouterr().out
    slurm("scontrol", "release", submission.job)
    until(lambda: submission.states() == [])
    assert same_predictions(out, finished) and "Unfinished" not in (out / "report.html").read_text()
    assert command("status", out, "--json") == 0
    assert json.loads(capsys.readouterr().out) == {"done": 6, "running": 0, "failed": 0, "left": 0}


@on_slurm
@pytest.mark.parametrize("how", [["scontrol", "requeue"], ["scancel", "--signal=USR2"]], ids=["requeued", "warned"])
def test_a_task_that_must_go_saves_and_goes_on_later(how, longer, trials_file, out):
    process, directory = (
        spawn("study", "--data", trials_file, "--out", out, *LONGER_FLAGS, "--slurm", "tasks=1"),
        RunDirectory(out),
    )
    wait_for(lambda: any(directory.running().values()), process)
    slurm(*how, last_submission(out).job)
    assert "report.html" in process.communicate()[0] and process.returncode == 0
    assert same_predictions(out, longer) and "Resuming 1 unfinished" in last_submission(out).log(out, 0).read_text()


@on_slurm
def test_the_last_of_three_tasks_requeues_itself_alone(longer, trials_file, out, monkeypatch):
    monkeypatch.setenv("SBATCH_JOB_NAME", "other")
    monkeypatch.setenv("SBATCH_PARTITION", "nowhere")
    request = ["--slurm", "tasks=3", "partition=main", "hold=true", "--detach"]
    assert command("study", "--data", trials_file, "--out", out, *LONGER_FLAGS, *request) == 0
    submission, note = last_submission(out), out / ".locks/jobs-of-shard-3-of-3-tasks.json"
    slurm("scontrol", "release", submission.job)
    until(lambda: note.exists() and any(json.loads(note.read_text()).values()))
    slurm("scancel", "--signal=USR2", f"{submission.job}_2")  # SLURM sends this when a task's time is nearly out.
    # The task that starts last has the array's own number, which is what makes its requeueing delicate.
    assert slurm("scontrol", "show", "job", f"{submission.job}_2").startswith(f"JobId={submission.job} ")
    until(lambda: "Restarts=1" in slurm("scontrol", "show", "job", f"{submission.job}_2"))
    until(lambda: submission.states() == [])
    starts = [submission.log(out, number).read_text().count("already finished") for number in range(3)]
    assert starts == [1, 1, 2] and same_predictions(out, longer)


@on_slurm
def test_a_cancelled_task_is_reported_and_the_same_command_finishes_its_jobs(longer, trials_file, out):
    flags, directory = ["--data", trials_file, "--out", out, *LONGER_FLAGS, "--slurm", "tasks=2"], RunDirectory(out)
    process = spawn("study", *flags)
    first_task = out / ".locks/jobs-of-shard-1-of-2-tasks.json"
    wait_for(lambda: first_task.exists() and any(json.loads(first_task.read_text()).values()), process)
    slurm("scancel", f"{last_submission(out).job}_0")
    said = process.communicate()[1]
    assert process.returncode == 1 and "of 3 jobs left. Run the same command again" in said and "CANCELLED" in said
    assert [snapshot_step(path) > 0 for path in (out / "unfinished").iterdir()] == [True]
    before = {path: path.stat().st_mtime_ns for path in out.glob("checkpoints/*/job.json")}
    assert before and directory.counts()["left"] == 3 - len(before)
    assert command("study", *flags) == 0
    assert same_predictions(out, longer) and all(path.stat().st_mtime_ns == time for path, time in before.items())


@on_slurm
def test_srun_divides_a_study_among_its_tasks(finished, trials_file, out):
    process = spawn("study", "--data", trials_file, "--out", out, *SMALL_FLAGS, program=["srun", "-n2", "-c1", *MIJAX])
    assert process.communicate()[1].count("already finished") == 2 and process.returncode == 0
    assert same_predictions(out, finished) and (out / "report.html").exists()


@on_slurm
def test_a_refusal_of_sbatch_is_passed_on(trials, out):
    with pytest.raises(mijax.InputError, match=r"nothing was submitted.*invalid partition"):
        mijax.run(LDA, trials, out=out, slurm="tasks=2 partition=nowhere")
    assert table(out, "results").empty


def test_without_slurm_it_is_a_clear_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert command("study", "--slurm", "tasks=2", "--out", tmp_path / "run") == 2
    assert "sbatch is not on this machine" in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_silent_squeue_is_not_taken_for_an_empty_queue(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    for reply, states in [
        ("echo 'RUNNING|mijax'; echo 'COMPLETED|mijax'; echo 'RUNNING|other'", ["RUNNING"]),
        ("echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1", []),
        ("echo 'slurm_load_jobs error: Socket timed out' >&2; exit 1", None),
    ]:
        (tmp_path / "squeue").write_text(f"#!/bin/sh\n{reply}")
        (tmp_path / "squeue").chmod(0o755)
        assert Submission("7", "mijax", 2).states() == states


def test_a_task_refuses_another_installation_or_other_trials(trials, tmp_path):
    path = tmp_path / "plan.bin"
    with path.open("wb") as file:
        extents = write_plan(file, make_plan(LDA, trials))
    submitted = Submitted(tmp_path, path, extents, 1, None, "", installation(), [], None, None)
    assert submitted.plan().digest == trials.digest()
    with pytest.raises(mijax.RunError, match=r"another installation.*jax .*, not 0\.1"):
        dataclasses.replace(submitted, installation=installation() | {"jax": "0.1"}).plan()
    path.write_bytes(path.read_bytes().replace(trials.signals[0, 0].tobytes(), trials.signals[1, 0].tobytes()))
    with pytest.raises(mijax.RunError, match="the trials have changed"):
        submitted.plan()


def test_only_what_would_override_the_script_is_hidden_from_sbatch(monkeypatch):
    kept = dict.fromkeys(("SLURM_CONF", "SBATCH_ACCOUNT", "SBATCH_QOS", "PATH"), "x")
    hidden = (
        "SBATCH_PARTITION",
        "SBATCH_JOB_NAME",
        "SBATCH_TIMELIMIT",
        "SBATCH_MEM_PER_CPU",
        "SLURM_JOB_ID",
        "SLURM_MEM",
    )
    monkeypatch.setattr(os, "environ", kept | dict.fromkeys(hidden, "y"))
    with submitting_environment(parse_request(["partition=gpu", "time=10", "mem=4G"])):
        assert os.environ == kept
    assert len(os.environ) == len(kept) + len(hidden)


def test_a_task_that_slurm_ends_does_not_exit_as_if_it_were_complete(monkeypatch):
    def train(*_):
        raise task._Stop(signal.SIGTERM)

    monkeypatch.setattr(task, "_train", train)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with pytest.raises(SystemExit, match="143"):
        task.run_task(SimpleNamespace(watching=contextlib.nullcontext), 1, [])


def test_the_dry_run_shows_the_script_and_foresees_the_disk(finished, trials_file, tmp_path, capsys):
    flags = ["study", "--data", trials_file, "--out", tmp_path / "a b", *SMALL_FLAGS, "--dry-run"]
    assert command(*flags, "--slurm", "tasks=2", "gpus=4", "comment=$(x) y") == 0
    script = capsys.readouterr().out.partition("The batch script:")[2]
    assert all(line in script for line in ("#SBATCH --array=0-1%2", "--comment='$(x) y'", "--gpus-per-node=4"))
    assert "--cpus-per-task=4" in script.partition("\nsrun ")[2] and not list(tmp_path.iterdir())
    assert command(*flags, "--json") == 0
    foreseen, paths = json.loads(capsys.readouterr().out), list(finished.rglob("*"))
    assert 0.6 < foreseen["disk_bytes"] / sum(512 * path.stat().st_blocks for path in paths) < 1.6
    assert 0.6 < foreseen["files"] / len(paths) < 1.6
    assert {1 + len(list(folder.rglob("*"))) for folder in (finished / "checkpoints").iterdir()} == {FILES_AND_FOLDERS}
