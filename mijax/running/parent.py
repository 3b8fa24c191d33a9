"""The parent's side of a study: it claims the run directory, has the jobs trained, and merges the tables."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from mijax.errors import InputError, RunError
from mijax.files import writing_to
from mijax.planning.choosing.rounds import next_round
from mijax.planning.jobs import Entry, trained_for
from mijax.planning.plan import Plan
from mijax.running.batches import batches
from mijax.running.dispatcher import Dispatcher
from mijax.running.hardware import (
    hardware_warnings,
    slow_model_notes,
)
from mijax.running.hosts import Share, launch_warnings, launched, own_share
from mijax.running.pool import WorkerPool, require_room_for_lanes
from mijax.running.status import Status, Watcher, missing_jobs
from mijax.storage.directory import PartTakenError, RunDirectory
from mijax.storage.manifest import make_manifest, of_round
from mijax.storage.timing import add_timing


def fetch_weights(jobs: Sequence[Entry]) -> None:
    for method in dict.fromkeys(job.method for job in trained_for(jobs) if not job.start):
        method.fetch()


def execute(
    plan: Plan,
    out: Path,
    pool: WorkerPool,
    watch: Watcher,
    command: str,
    share: Share | None = None,
    locks: contextlib.ExitStack | None = None,
) -> bool:
    """Trains the missing jobs of `share`, by default this process's own. True if the study is then complete.

    Given `locks`, the folder stays claimed until the caller closes those.
    """
    directory, compute = RunDirectory(out), pool.compute

    def merge() -> None:
        directory.write_tables(manifest)

    with writing_to(out), contextlib.ExitStack() as stack:
        directory.require_usable()
        manifest = make_manifest(plan, command, directory.record)
        share = share or own_share(next_round(plan, directory.record).entries, compute)
        possible = plan.entries if plan.contests else share.jobs
        if pool.hardware.on_cpu:
            require_room_for_lanes(possible, compute.lane_width or 1)
        fetch_weights(possible)
        try:
            part = (locks or stack).enter_context(directory.claimed(manifest, share.part, share.split, share.jobs))
        except PartTakenError:
            if not (compute.shard and (ranks := launched()) and ranks.count > 1):
                raise
            status = Status([], directory, str(pool.hardware))
            status.notices.append(
                f"Another rank has --shard {compute.shard}. Give each its own, or leave the flag out."
            )
            watch(status)
            return False
        notices = hardware_warnings(pool.hardware) + launch_warnings(compute)
        notices += slow_model_notes(trained_for(missing_jobs(possible, directory)), pool.hardware)
        merge()  # The tables of an earlier study must not outlive its manifest.
        dispatcher = Dispatcher(plan, directory, pool, part, watch)
        try:
            with contextlib.closing(pool):  # The workers must end before the directory's lock is released.
                for present, entries in batches(plan, directory, share):
                    if present.number > manifest["round"]:
                        directory.advance(manifest := manifest | of_round(plan, present, directory.record))
                    status = Status(entries, directory, str(pool.hardware), present.title)
                    status.notices, notices = status.notices + notices, []
                    dispatcher.run(status, merge)
                dispatcher.close()
        except BaseException:
            with contextlib.suppress(OSError, InputError, RunError):
                merge()
            raise
        merge()
        add_timing(directory, part, pool.started, dispatcher.times)
        return directory.is_complete(manifest)
