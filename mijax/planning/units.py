"""Divides jobs among tasks and workers by estimated cost, keeping those of one compiled shape together."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mijax.engine.blueprint import LANE_WIDTHS, Blueprint
from mijax.engine.layouts import even_width
from mijax.planning.costs import accelerator_step_seconds
from mijax.planning.jobs import Entry, Job

Unit = list[Job]  # Jobs of one shape, which one worker takes together.
# A share may miss the mean cost by this fraction if that saves cutting a shape, which two workers would then compile.
TASK_SLACK, WORKER_SLACK = 0.02, 0.1
COMBINATIONS_TRIED = 32
LENGTH_SPREAD = (
    0.35  # Under early stopping, the deviation of the jobs' lengths is taken to be this share of their mean.
)


def units_of(jobs: Sequence[Job]) -> list[Unit]:
    shapes: dict[Blueprint, Unit] = {}
    for job in jobs:
        shapes.setdefault(job.blueprint, []).append(job)
    return list(shapes.values())


def useful_width(job: Job, jobs: int) -> int:
    """The most lanes that help an accelerator through so many jobs like this one.

    Jobs that stop early end at different times, and a lane stands idle once no job is left to refill it. Fewer lanes
    lose less to that, but pay the fixed cost of a step more often.
    """
    course = job.cell.course
    if course.patience >= course.epochs:
        return jobs

    def seconds(width: int) -> float:
        # The last of `width` jobs ends about so many deviations after the mean.
        lengths = jobs / width + LENGTH_SPREAD * math.sqrt(2 * math.log(width))
        return lengths * accelerator_step_seconds(job.blueprint, job.size, width)

    return min(range(1, jobs + 1), key=seconds)


def accelerator_seconds(unit: Unit) -> float:
    """A low estimate of what a unit takes on an accelerator. Jobs that may stop early are taken to do so soon."""
    job, width = unit[0], even_width(len(unit), LANE_WIDTHS[-1])
    steps = sum(x.steps * min(2 * x.cell.course.patience / x.cell.course.epochs, 1) for x in unit)
    return steps / width * accelerator_step_seconds(job.blueprint, job.size, width)


def lane_slots(jobs: int, limit: int) -> int:
    """A slot is one lane for the length of one job."""
    return even_width(jobs, limit) * -(-jobs // limit)


def divide(entries: Sequence[Entry], parts: int) -> list[list[Entry]]:
    """Shares of about equal cost, each in the order of its units. One is empty only if the jobs run out.

    It depends on nothing but its arguments, so processes that never meet agree on it. Scorings stay with their parent.
    """
    families: dict[Job, list[Entry]] = {}
    for entry in entries:
        families.setdefault(entry.job, []).append(entry)
    totals = {job: sum(entry.cost for entry in dict.fromkeys([job, *own])) for job, own in families.items()}
    shares = _shares(list(families), parts, TASK_SLACK, totals.__getitem__)
    return [[entry for job in share for entry in families[job]] for share in shares]


def share_of(entries: Sequence[Entry], part: int, parts: int) -> list[Entry]:
    """One share of `divide`, counted from 0, without making the empty ones."""
    return divide(entries, min(parts, len(entries)))[part] if part < len(entries) else []


def among_workers(jobs: Sequence[Job], workers: int) -> list[list[Job]]:
    """A host's workers take over each other's jobs, so their shares need not be as even."""
    return _shares(jobs, workers, WORKER_SLACK, lambda job: job.cost)


def _shares(jobs: Sequence[Job], parts: int, slack: float, cost_of: Callable[[Job], float]) -> list[list[Job]]:
    """Fills one share after another, and cuts at most one unit for each."""
    waiting, shares = [(sum(map(cost_of, unit)), unit) for unit in units_of(jobs)], []
    for later in reversed(range(min(parts, len(jobs)))):
        waiting.sort(key=lambda entry: -entry[0])
        costs = [cost for cost, _ in waiting]
        target = sum(costs) / (later + 1)
        whole, gap = _whole_units(costs, target, slack) if later else (list(range(len(costs))), 0.0)
        share = [waiting[index][1] for index in whole]
        waiting = [entry for index, entry in enumerate(waiting) if index not in whole]
        if gap:
            dearest = waiting.pop(0)[1]
            middles = np.cumsum(list(map(cost_of, dearest))) - [cost_of(job) / 2 for job in dearest]
            count = max(int((middles <= gap).sum()), 0 if share else 1)
            share.append(dearest[:count])
            waiting.append((sum(map(cost_of, dearest[count:])), dearest[count:]))
        share = [list(unit) for unit in share if unit]
        for _ in range(later - sum(len(unit) for _, unit in waiting)):  # Every later share needs a job.
            job = next(unit for unit in reversed(share) if unit).pop()
            waiting.append((cost_of(job), [job]))
        waiting = [entry for entry in waiting if entry[1]]
        shares.append([job for unit in share for job in unit])
    return shares + [[] for _ in range(parts - len(shares))]


def _whole_units(costs: list[float], target: float, slack: float) -> tuple[list[int], float]:
    """Which of these falling costs to take whole, and what is then still to be cut from the dearest other."""
    fitting = [index for index, cost in enumerate(costs) if cost <= target * (1 + slack)]
    combinations = []
    for start in range(min(len(fitting), COMBINATIONS_TRIED)):
        chosen, gap = [], target
        for index in fitting[start:]:
            if gap > slack * target and costs[index] <= gap + slack * target:
                chosen.append(index)
                gap -= costs[index]
        combinations.append((chosen, gap))
    chosen, gap = min(combinations, key=lambda combination: abs(combination[1]), default=([], target))
    if gap <= slack * target:
        return chosen, 0.0
    return combinations[0] if len(fitting) == len(costs) else ([], target)
