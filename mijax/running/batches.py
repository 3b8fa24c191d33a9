"""What one process does next in a study of several rounds.

A round can begin only when all parts have ended the one before. A part waits for those that are at work, and does the
jobs of those that are not. So any part alone can bring the study to its last round, and none waits for ever.
"""

import time
from collections.abc import Iterator, Sequence

from mijax.planning.choosing.rounds import Round, next_round
from mijax.planning.jobs import Entry
from mijax.planning.plan import Plan
from mijax.planning.units import divide, share_of
from mijax.running.hosts import Share
from mijax.storage.directory import RunDirectory, part_number

WAITING_SECONDS = 0.5


def batches(plan: Plan, directory: RunDirectory, share: Share) -> Iterator[tuple[Round, Sequence[Entry]]]:
    """Each batch must be finished before the next is asked for."""
    while True:
        directory.scores.refresh()
        started, present = time.monotonic(), next_round(plan, directory.record)
        if present.is_last:
            yield present, share_of(present.entries, share.part - 1, share.parts) if plan.contests else share.jobs
            return
        shares = dict(enumerate(divide(present.entries, min(share.parts, len(present.entries))), 1))
        working = sorted({share.part, *map(part_number, directory.working_parts())})
        left = {part: [job for job in jobs if not directory.record(job.key)] for part, jobs in shares.items()}
        orphans = [job for part, jobs in left.items() if part not in working for job in jobs]
        if left.get(share.part):
            yield present, shares[share.part]
        elif own := share_of(orphans, working.index(share.part), len(working)):
            yield present, own[::-1]  # Should their part start after all, it begins at the other end.
        else:
            time.sleep(max(WAITING_SECONDS, time.monotonic() - started))
