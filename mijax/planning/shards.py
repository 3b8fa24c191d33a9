"""Divides a plan among shards."""

import heapq
from collections.abc import Sequence

from mijax.planning.plan import Job


def shard_of(jobs: Sequence[Job], part: int, parts: int) -> list[Job]:
    """The jobs of shard `part` (from 1). The dearest job goes to the least loaded shard, and so on.

    The split ignores what is finished, so a shard that is run again gets the same jobs.
    """
    loads = [(0.0, shard) for shard in range(min(parts, len(jobs)))]
    mine = set()
    for job in sorted(jobs, key=lambda job: (-job.cost, job.key)):
        load, shard = loads[0]
        heapq.heapreplace(loads, (load + job.cost, shard))
        if shard == part - 1:
            mine.add(job.key)
    return [job for job in jobs if job.key in mine]
