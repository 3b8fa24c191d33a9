"""What a plan would take, for `--dry-run`."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mijax.planning import costs
from mijax.planning.plan import Plan
from mijax.running.execution import own_share
from mijax.running.hardware import Hardware, find_hardware
from mijax.running.lowering import settle_conv
from mijax.running.runner import worker_count
from mijax.settings.compute import Compute
from mijax.storage.directory import RunDirectory


@dataclass(frozen=True)
class Forecast:
    hardware: Hardware
    missing: int
    shapes: list[tuple[str, str, int | None, int]]  # method, features, batch, jobs
    workers: int = 0
    worker_bytes: float = 0.0
    seconds: float = 0.0
    conv: str | None = None  # None if no model has a choice, or an accelerator measures it


def forecast(plan: Plan, out: Path, compute: Compute, tell: Callable[[str], None] = lambda text: None) -> Forecast:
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
    wanted = any(blueprint.native_ops for blueprint in counts)
    conv = settle_conv(compute.conv, hardware, wanted, tell, build=False)
    compiling = sum(costs.compile_seconds(blueprint, conv) for blueprint in counts)
    training = sum(job.steps * costs.step_seconds(job.blueprint, job.size, conv) + costs.JOB_SECONDS for job in jobs)
    seconds = costs.START_SECONDS + (training + compiling) / workers
    memory = max(job.worker_bytes for job in jobs)
    return Forecast(hardware, len(jobs), shapes, workers, memory, seconds, conv if wanted else None)
