"""What `mijax study --dry-run` prints."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from mijax.cli.output import print_json, print_table
from mijax.files import absolute
from mijax.running.slurm.queue import FOLDER
from mijax.running.slurm.script import batch_script
from mijax.settings.compute import Compute
from mijax.text import counted, duration, say

if TYPE_CHECKING:
    from mijax.planning.plan import Plan
    from mijax.running.forecast import Forecast


def print_forecast(plan: "Plan", out: Path, compute: Compute, as_json: bool) -> None:
    from mijax.running.forecast import forecast

    expected, jobs = forecast(plan, out, compute, say), plan.entries
    rounds = expected.rounds
    script, array = None, compute.array()
    if array and expected.tasks:
        script = batch_script(array, absolute(out) / FOLDER, len(expected.tasks))
    if as_json:
        totals: dict[str, object] = {
            "cells": len(plan.cells),
            "jobs": sum(rounds),
            "missing": expected.missing,
            "rounds": rounds,
        }
        totals |= {"shapes": len(expected.shapes), "bytes_per_worker": round(expected.worker_bytes)}
        totals |= {"disk_bytes": round(expected.disk_bytes), "files": expected.files}
        totals |= {"bytes_per_accelerator": round(expected.accelerator_bytes)}
        print_json(
            totals | {"tasks": list(map(dataclasses.asdict, expected.tasks))} | ({"script": script} if script else {})
        )
        return
    grid = (
        counted(len(plan.cells), "cell"),
        counted(max(Counter(job.cell for job in jobs if job.seed == jobs[0].seed).values()), "fold"),
        counted(len(plan.study.seeds or [0]), "seed"),
    )
    uneven = " at most" if len(set(Counter(job.cell for job in jobs).values())) > 1 else ""
    where = "on the cluster" if compute.slurm else "here"
    parents = 0 if plan.contests else len({scoring.parent for scoring in plan.scorings})
    origin = f" They start from {counted(parents, 'trained model')}, each a job too." if parents else ""
    repeats = f", and {counted(plan.study.permutations, 'permutation')}" if plan.study.permutations else ""
    what = _of_rounds(plan, rounds) if len(rounds) > 1 else f"{counted(sum(rounds), 'job')}:{uneven} {' × '.join(grid)}"
    print(f"{what}{repeats}.{origin} To train {where}: {expected.missing:,}.")
    if expected.missing:
        _print_work(expected, bool(compute.slurm))
    if script:
        print(f"\nThe batch script:\n\n{script}")


def _of_rounds(plan: "Plan", rounds: list[int]) -> str:
    """Which jobs a search needs after its first round depends on the scores."""
    settings, groups = sum(len(contest.settings) for contest in plan.contests), len(plan.contests[0].groups)
    inner = " + ".join(f"{count:,}" for count in rounds[:-1])
    return (
        f"{'About ' if rounds[2:] else ''}{counted(sum(rounds), 'job')}: {inner} to "
        f"choose among {settings:,} settings on {groups} groups of subjects, then {rounds[-1]:,} of the chosen ones"
    )


def _print_work(expected: "Forecast", on_cluster: bool) -> None:
    print(f"{counted(len(expected.shapes), 'compiled shape')}:\n")
    print_table(["method", "features", "batch", "jobs"], expected.shapes)
    tasks = expected.tasks
    if on_cluster:
        print(f"\n{counted(len(tasks), 'task')}:\n")
        rows = ([number, task.jobs, task.shapes, task.lanes] for number, task in enumerate(tasks))
        print_table(["task", "jobs", "shapes", "lane slots"], rows, text_columns=0)
        use = min(sum(shape[-1] for shape in expected.shapes) / max(sum(task.lanes for task in tasks), 1), 1)
        programs = sum(task.programs for task in tasks)
        print(f"\n{use:.0%} of the lane slots hold a job, and the workers compile {counted(programs, 'shape')} in all.")
    workers, seconds = sum(task.workers for task in tasks), max(task.seconds for task in tasks)
    print(f"\nMemory: about {expected.worker_bytes / 1e9:.1f} GB for each of {counted(workers, 'worker')}.")
    if expected.accelerator_bytes:
        most = max(expected.accelerator_bytes / 1e9, 0.1)
        print(f"Each accelerator needs up to {most:.1f} GB of its own. One with less memory gets fewer lanes.")
    disk = (
        f"{expected.disk_bytes / 1e9:,.1f} GB" if expected.disk_bytes >= 1e9 else f"{expected.disk_bytes / 1e6:.0f} MB"
    )
    print(f"Disk: about {disk} more, in {expected.files:,} files and folders.")
    speed = "each worker as fast as a core of an AMD EPYC"
    print(f"Estimated time: about {duration(seconds)} with {speed}; less if jobs stop early.")
    lowering = f" with --conv {expected.conv}" if expected.conv else ""
    subject = "Each task" if on_cluster else "This study"
    print(f"{subject} would run on {expected.hardware}{lowering}; `mijax bench` measures their speed.")
