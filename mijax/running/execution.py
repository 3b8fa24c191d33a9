"""Runs a plan in a run directory, from claiming it to the merged tables."""

import contextlib
from pathlib import Path

from mijax.errors import RunError
from mijax.files import writing_to
from mijax.models.backbones.weights import fetch_weights
from mijax.planning.plan import Job, Plan
from mijax.planning.shards import shard_of
from mijax.running.hosts import find_hosts, together
from mijax.running.pool import WorkerPool
from mijax.running.runner import Runner, Watcher
from mijax.settings.compute import Compute
from mijax.storage.directory import RunDirectory, make_manifest


def own_share(plan: Plan, compute: Compute) -> tuple[int, int, list[Job]]:
    """This process's shard, the number of shards, and its jobs. Hosts split a `--shard` further."""
    hosts, (shard, shards) = find_hosts(compute), compute.part()
    jobs = shard_of(shard_of(plan.jobs, shard, shards), hosts.rank + 1, hosts.count)
    return (shard - 1) * hosts.count + hosts.rank + 1, shards * hosts.count, jobs


def execute(plan: Plan, out: Path, pool: WorkerPool, watch: Watcher, command: str) -> bool:
    """Trains this process's missing jobs. True if it falls to this process to write the report."""
    compute = pool.compute
    directory, manifest, hosts = RunDirectory(out), make_manifest(plan, command), find_hosts(compute)
    part, parts, jobs = own_share(plan, compute)

    def merge() -> None:
        directory.write_tables(manifest)

    with writing_to(out):
        directory.require_usable()
        for method, weights in dict.fromkeys((job.cell.method, job.cell.weights or "") for job in jobs):
            if (backbone := plan.methods[method].backbone) and (path := plan.weight_files.get((method, weights))):
                fetch_weights(backbone, path)
        with directory.claimed(manifest, part, parts, jobs):
            with together(hosts, compute.coordinator):
                merge()  # tables of an earlier study must not outlive its manifest
                try:
                    Runner(plan, jobs, directory, pool).run(merge, watch)
                except BaseException:
                    with contextlib.suppress(OSError, RunError):
                        merge()
                    raise
            merge()
    return hosts.rank == 0 and len(directory.finished(manifest)) == len(plan.jobs)
