"""Runs a plan in a run directory, from claiming it to the merged tables."""

import contextlib
from pathlib import Path

from mijax.errors import RunError
from mijax.files import writing_to
from mijax.study.crew import Crew
from mijax.study.directory import RunDirectory, make_manifest
from mijax.study.hosts import find_team, together
from mijax.study.plan import Job, Plan
from mijax.study.pretrained import fetch_weights
from mijax.study.runner import Runner, Watcher
from mijax.study.scheduler import shard_of
from mijax.study.settings import Compute


def own_share(plan: Plan, compute: Compute) -> tuple[int, int, list[Job]]:
    """This process's shard, the number of shards, and its jobs. Hosts split a `--shard` further."""
    team, (shard, shards) = find_team(compute), compute.part()
    jobs = shard_of(shard_of(plan.jobs, shard, shards), team.rank + 1, team.hosts)
    return (shard - 1) * team.hosts + team.rank + 1, shards * team.hosts, jobs


def execute(plan: Plan, out: Path, crew: Crew, watch: Watcher, command: str) -> bool:
    """Trains this process's missing jobs. True if it falls to this process to write the report."""
    compute = crew.compute
    directory, manifest, team = RunDirectory(out), make_manifest(plan, command), find_team(compute)
    part, parts, jobs = own_share(plan, compute)

    def merge() -> None:
        directory.write_tables(manifest)

    with writing_to(out):
        directory.require_usable()
        for method, weights in dict.fromkeys((job.cell.method, job.cell.weights or "") for job in jobs):
            if (backbone := plan.methods[method].backbone) and (path := plan.weight_files.get((method, weights))):
                fetch_weights(backbone, path)
        with directory.claimed(manifest, part, parts, jobs):
            with together(team, compute.coordinator):
                merge()  # tables of an earlier study must not outlive its manifest
                try:
                    Runner(plan, jobs, directory, crew).run(merge, watch)
                except BaseException:
                    with contextlib.suppress(OSError, RunError):
                        merge()
                    raise
            merge()
    return team.rank == 0 and len(directory.finished(manifest)) == len(plan.jobs)
