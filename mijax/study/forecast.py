"""What a plan would take, for `--dry-run`."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from mijax.study import costs
from mijax.study.directory import RunDirectory
from mijax.study.plan import Plan
from mijax.study.processes import Hardware, find_hardware
from mijax.study.runner import worker_count
from mijax.study.session import own_share
from mijax.study.settings import Compute


@dataclass(frozen=True)
class Forecast:
    hardware: Hardware
    missing: int
    shapes: list[tuple[str, str, int | None, int]]  # method, features, batch, jobs
    workers: int = 0
    worker_bytes: float = 0.0
    seconds: float = 0.0


def forecast(plan: Plan, out: Path, compute: Compute) -> Forecast:
    directory, hardware = RunDirectory(out), find_hardware(compute.devices, compute.mesh)
    jobs = [job for job in own_share(plan, compute)[2] if directory.record(job.key) is None]
    if not jobs:
        return Forecast(hardware, 0, [])
    counts = Counter(job.blueprint for job in jobs)
    shapes = [
        (b.name, " × ".join(map(str, b.rendered_shape or b.shape)), None if b.solve else b.batch, n)
        for b, n in counts.items()
    ]
    workers = worker_count(jobs, hardware)
    compiling = costs.COMPILE_SECONDS * sum(blueprint.solve is None for blueprint in counts)
    seconds = costs.START_SECONDS + (sum(job.cost for job in jobs) + compiling) / workers
    return Forecast(hardware, len(jobs), shapes, workers, max(job.worker_bytes for job in jobs), seconds)
