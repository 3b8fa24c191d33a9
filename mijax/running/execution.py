"""Runs a share of a plan in a run directory, from claiming it to the merged tables."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from mijax.errors import RunError
from mijax.files import writing_to
from mijax.models.backbones.weights import fetch_weights
from mijax.planning.plan import Job, Plan
from mijax.running.hardware import hardware_warnings
from mijax.running.hosts import Share, launch_warnings, launched, own_share
from mijax.running.pool import WorkerPool
from mijax.running.runner import Runner
from mijax.running.status import Status, Watcher
from mijax.storage.directory import PartTakenError, RunDirectory, make_manifest


def fetch_all_weights(plan: Plan, jobs: Sequence[Job]) -> None:
    for method, weights in dict.fromkeys((job.cell.method, job.cell.weights or "") for job in jobs):
        if (backbone := plan.methods[method].backbone) and (path := plan.weight_files.get((method, weights))):
            fetch_weights(backbone, path)


def execute(plan: Plan, out: Path, pool: WorkerPool, watch: Watcher, command: str, share: Share | None = None) -> bool:
    """Trains the missing jobs of `share`, by default this process's own. True if the study is then complete."""
    directory, manifest, compute = RunDirectory(out), make_manifest(plan, command), pool.compute
    share = share or own_share(plan.jobs, compute)

    def merge() -> None:
        directory.write_tables(manifest)

    with writing_to(out), contextlib.ExitStack() as stack:
        directory.require_usable()
        fetch_all_weights(plan, share.jobs)
        try:
            part = stack.enter_context(directory.claimed(manifest, share.part, share.split, share.jobs))
        except PartTakenError:
            if not (compute.shard and (ranks := launched()) and ranks.count > 1):
                raise
            status = Status([], directory, str(pool.hardware))
            status.notices.append(
                f"Another rank has --shard {compute.shard}. Give each its own, or leave the flag out."
            )
            watch(status)
            return False
        status = Status(share.jobs, directory, str(pool.hardware))
        status.notices += hardware_warnings(pool.hardware) + launch_warnings(compute)
        merge()  # tables of an earlier study must not outlive its manifest
        try:
            Runner(plan, status, directory, pool, part).run(merge, watch)
        except BaseException:
            with contextlib.suppress(OSError, RunError):
                merge()
            raise
        merge()
    return len(directory.finished(manifest)) == len(plan.jobs)
