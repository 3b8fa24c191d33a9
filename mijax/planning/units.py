"""Divides jobs among tasks and workers by estimated cost, keeping those of one compiled shape together."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mijax.engine.blueprint import Blueprint
from mijax.planning.jobs import Job

Unit = list[Job]  # Jobs of one shape, which one worker takes together.
# A share may miss the mean cost by this fraction if that saves cutting a shape, which two workers would then compile.
TASK_SLACK, WORKER_SLACK = 0.02, 0.1
COMBINATIONS_TRIED = 32


def units_of(jobs: Sequence[Job]) -> list[Unit]:
    shapes: dict[Blueprint, Unit] = {}
    for job in jobs:
        shapes.setdefault(job.blueprint, []).append(job)
    return list(shapes.values())


def even_width(jobs: int, limit: int) -> int:
    """The fewest lanes that need no more rounds than `limit` lanes: 55 for 109 jobs and a limit of 64."""
    rounds = -(-jobs // limit)
    return -(-jobs // rounds)


def lane_slots(jobs: int, limit: int) -> int:
    """A slot is one lane for the length of one job."""
    return even_width(jobs, limit) * -(-jobs // limit)


def divide(jobs: Sequence[Job], parts: int, slack: float = TASK_SLACK) -> list[list[Job]]:
    """Shares of about equal cost, each in the order of its units. One is empty only if the jobs run out.

    It depends on nothing but its arguments, so processes that never meet agree on it. Children stay with their parent.
    """
    if any(job.parent for job in jobs):
        families = _families(jobs)
        return [[job for head in share for job in families[head]] for share in divide(list(families), parts, slack)]
    busy = min(parts, len(jobs))
    shares = [[job for unit in share for job in unit] for share in _shares(units_of(jobs), busy, slack)]
    return shares + [[] for _ in range(parts - busy)]


def _families(jobs: Sequence[Job]) -> dict[Job, list[Job]]:
    """The jobs of each family, under a copy of its parent that costs as much as they all."""
    members: dict[Job, list[Job]] = {}
    for job in jobs:
        members.setdefault(job.parent or job, []).append(job)

    def head(parent: Job) -> Job:
        children = sum(job.cost for job in members[parent] if job.parent)
        return dataclasses.replace(parent, steps=parent.steps + round(children / parent.step_cost))

    return {head(parent): own for parent, own in members.items()}


def share_of(jobs: Sequence[Job], part: int, parts: int) -> list[Job]:
    """One share of `divide`, counted from 0, without making the empty ones."""
    return divide(jobs, min(parts, len(jobs)))[part] if part < len(jobs) else []


def among_workers(jobs: Sequence[Job], workers: int) -> list[list[Job]]:
    """A host's workers take over each other's jobs, so their shares need not be as even."""
    return divide(jobs, workers, WORKER_SLACK)


def _shares(shapes: list[Unit], parts: int, slack: float) -> list[list[Unit]]:
    """Fills one share after another, with one cut at most in each."""
    waiting, shares = [(_cost(unit), unit) for unit in shapes], []
    for later in reversed(range(parts)):
        waiting.sort(key=lambda entry: -entry[0])
        costs = [cost for cost, _ in waiting]
        target = sum(costs) / (later + 1)
        whole, gap = _whole_units(costs, target, slack) if later else (list(range(len(costs))), 0.0)
        share = [waiting[index][1] for index in whole]
        waiting = [entry for index, entry in enumerate(waiting) if index not in whole]
        if gap:
            dearest = waiting.pop(0)[1]
            middles = np.cumsum([job.cost for job in dearest]) - [job.cost / 2 for job in dearest]
            count = max(int((middles <= gap).sum()), 0 if share else 1)
            share.append(dearest[:count])
            waiting.append((_cost(dearest[count:]), dearest[count:]))
        share = [list(unit) for unit in share if unit]
        for _ in range(later - sum(len(unit) for _, unit in waiting)):  # every later share needs a job
            job = next(unit for unit in reversed(share) if unit).pop()
            waiting.append((job.cost, [job]))
        waiting = [entry for entry in waiting if entry[1]]
        shares.append([unit for unit in share if unit])
    return shares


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


def _cost(unit: Unit) -> float:
    return sum(job.cost for job in unit)
