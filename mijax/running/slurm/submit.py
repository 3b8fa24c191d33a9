"""Submits a plan's missing jobs as a job array, unless one is already at work on them."""

import dataclasses
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mijax.errors import InputError, RunError
from mijax.files import absolute, atomic_open, writing_to
from mijax.planning.choosing.rounds import next_round
from mijax.planning.jobs import Entry, trained_for
from mijax.planning.plan import Plan
from mijax.planning.units import divide
from mijax.running.messages import write_plan
from mijax.running.parent import fetch_weights
from mijax.running.slurm.queue import FOLDER, Submission, last_submission, require_no_array
from mijax.running.slurm.script import job_name, script_parameters, submitting_environment
from mijax.running.slurm.task import Submitted, installation, run_task
from mijax.settings.compute import Compute
from mijax.settings.slurm import ArrayRequest
from mijax.storage.directory import RunDirectory, study_key
from mijax.storage.manifest import make_manifest

PLAN = "plan.bin"
ENDING_SECONDS = 300


def submit(
    plan: Plan, out: Path, compute: Compute, command: str, watching: Callable[[], Any], conclude: Callable[[Path], None]
) -> tuple[Submission | None, bool]:
    """The array at work, or None if no job is missing, and whether it was submitted just now."""
    directory, request = RunDirectory(out), compute.array()
    assert request
    out = absolute(out)
    if re.search(r"%[jtAa]|\\", str(out)) or not str(out).isprintable():
        raise InputError(f"--out {str(out)!r}: SLURM would take part of this path for a pattern. Choose a plainer one.")
    with writing_to(out):
        directory.require_usable()
        fetch_weights(plan.entries)  # compute nodes often have no network
        _wait_for_ending_tasks(out)
        with directory.guard():
            if (earlier := last_submission(out)) and _states(earlier):
                if study_key(directory.manifest()) != plan.key:
                    require_no_array(out)
                return earlier, False
            directory.scores.refresh()
            manifest = make_manifest(plan, command, directory.record)
            with directory.claimed(manifest, 1, "submission", []):
                directory.write_tables(manifest)
            missing = [job for job in next_round(plan, directory.record).entries if directory.record(job.key) is None]
            if not missing:
                return None, False
            (out / FOLDER).mkdir(exist_ok=True)
            with atomic_open(out / FOLDER / PLAN) as file:
                extents = write_plan(file, plan)
            shares = divide(missing, min(request.tasks, len(trained_for(missing))))
            shares = [[] for _ in shares] if plan.contests else shares  # The tasks divide each round as it comes.
            local = dataclasses.replace(compute, slurm=None, detach=False, hosts=1, rank=0)
            told = (len(shares), local, command, installation(), list(map(str, sys.path)), watching, conclude)
            submission = _sbatch(request, Submitted(out, out / FOLDER / PLAN, extents, *told), shares)
            submission.save(out)
            return submission, True


def _states(submission: Submission) -> list[str]:
    states = submission.states()
    if states is None:
        raise RunError(
            f"squeue does not say whether the SLURM job {submission.job} is still at work, so nothing was submitted. "
            "Run the same command again once squeue answers."
        )
    return states


def _wait_for_ending_tasks(out: Path) -> None:
    """Cancelled tasks stay in the queue while they save."""
    earlier, deadline = last_submission(out), time.monotonic() + ENDING_SECONDS
    while earlier and set(_states(earlier)) == {"COMPLETING"} and time.monotonic() < deadline:
        time.sleep(2)


def _sbatch(request: ArrayRequest, submitted: Submitted, shares: list[list[Entry]]) -> Submission:
    import submitit

    executor = submitit.SlurmExecutor(submitted.out / FOLDER)
    executor.update_parameters(**script_parameters(request, submitted.out / FOLDER, len(shares)))
    keys = [[job.key for job in share] for share in shares]
    try:
        with submitting_environment(request):
            jobs = executor.map_array(run_task, [submitted] * len(keys), range(1, len(keys) + 1), keys)
    except (submitit.core.utils.FailedJobError, submitit.core.utils.FailedSubmissionError) as error:
        submitted.plan_file.unlink()
        reasons = " ".join(line for line in str(error).splitlines() if line.startswith("sbatch:")) or str(error)
        raise InputError(f"--slurm: nothing was submitted. {reasons}") from None
    cluster = request.options.get("clusters")
    return Submission(
        jobs[0].job_id.partition("_")[0], job_name(request), len(shares), str(cluster) if cluster else None
    )
