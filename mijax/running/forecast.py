"""What a plan would take, for `--dry-run`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mijax.engine.blueprint import LANE_WIDTHS
from mijax.engine.layouts import even_width
from mijax.methods.recipe import Size
from mijax.planning import costs
from mijax.planning.choosing.rounds import expected_rounds
from mijax.planning.jobs import Entry, Job, jobs_among, trained_for
from mijax.planning.plan import Plan
from mijax.planning.units import among_workers, divide, lane_slots, units_of
from mijax.running.hardware import (
    Hardware,
    find_hardware,
    hardware_warnings,
    native_parts,
    settle_conv,
    slow_model_notes,
)
from mijax.running.hosts import launch_warnings, own_share
from mijax.running.pool import require_room_for_lanes, worker_bytes, worker_count
from mijax.running.status import missing_jobs
from mijax.settings.compute import Compute
from mijax.storage.checkpoint import FILES_AND_FOLDERS
from mijax.storage.directory import RunDirectory

REPORT_BYTES, REPORT_FILES, TASK_FILES = 600_000, 35, 5


@dataclass(frozen=True)
class TaskForecast:
    jobs: int
    shapes: int
    lanes: int  # It counts slots, each of which is one lane for the length of a job.
    programs: int  # a shape counts once for each worker that runs it
    workers: int
    seconds: float  # This is the time that it would take on CPU cores.


@dataclass(frozen=True)
class Forecast:
    hardware: Hardware  # Each task has this hardware.
    rounds: list[int]  # The whole study has so many jobs in each round.
    missing: int = 0
    shapes: list[tuple[str, str, int | None, int]] = field(default_factory=list)  # method, features, batch, jobs
    tasks: list[TaskForecast] = field(default_factory=list)
    worker_bytes: float = 0.0
    conv: str | None = None  # None if no model has a choice, or an accelerator measures it
    disk_bytes: float = 0.0  # The missing jobs will add this much.
    files: int = 0  # Folders count as files, as they do for a quota.
    accelerator_bytes: float = 0.0  # Each accelerator needs this much at the widest lanes and the hungriest lowering.


def forecast(plan: Plan, out: Path, compute: Compute, tell: Callable[[str], None] = lambda text: None) -> Forecast:
    directory, array = RunDirectory(out), compute.array()
    by_round = expected_rounds(plan, directory.record)
    jobs, rounds = [entry for entries in by_round for entry in entries], list(map(len, by_round))
    if array:
        offered = array.gpus or array.cpus
        hardware = Hardware("gpu" if array.gpus else "cores", min(compute.devices or offered, offered))
    else:
        hardware, jobs = find_hardware(compute.devices, compute.mesh), list(own_share(jobs, compute).jobs)
        for warning in hardware_warnings(hardware) + launch_warnings(compute):
            tell(warning)
    jobs = missing_jobs(jobs, directory)
    if not jobs:
        return Forecast(hardware, rounds)
    trained = trained_for(jobs)
    for note in slow_model_notes(trained, hardware):
        tell(note)
    shapes, wanted = list(map(_shape_row, units_of(trained))), native_parts(trained)
    conv = settle_conv(compute.conv, hardware, wanted, tell, build=False)
    width = compute.lane_width or (1 if hardware.kind == "cores" else LANE_WIDTHS[-1])
    if hardware.on_cpu and not array:
        require_room_for_lanes(jobs, compute.lane_width or 1)
    shares = divide(jobs, min(array.tasks, len(trained)) if array else 1)
    workers = (min(hardware.workers, len(own)) if array else worker_count(own, hardware, width) for own in shares)
    tasks = [_task(plan, share, count, width, conv) for share, count in zip(shares, workers, strict=True)]
    memory = worker_bytes(jobs, (compute.lane_width or 1) if hardware.on_cpu else 1)
    sizes: dict[Entry, Size] = {
        job: job.size for job in jobs_among(jobs)
    }  # A scoring only links to its parent's weights.
    kept = [job for job in jobs if job.keeps_checkpoint]
    disk = sum(costs.stored_bytes(sizes.get(x, Size(0)), len(x.fold.test), x.cell.course.epochs) for x in kept)
    disk += costs.SCORE_BYTES * sum(1 + len(job.fold.subjects) for job in jobs if not job.keeps_checkpoint)
    disk += costs.backbone_bytes(job.size for job in trained)
    disk += REPORT_BYTES + (plan.trials.signals.nbytes if array else 0)  # An array's plan holds the trials.
    files = FILES_AND_FOLDERS * len(kept) + REPORT_FILES + TASK_FILES * len(tasks)
    on_device = 0.0 if hardware.on_cpu else max(_accelerator_bytes(unit, conv, width) for unit in units_of(trained))
    return Forecast(
        hardware, rounds, len(jobs), shapes, tasks, memory, conv if wanted else None, disk, files, on_device
    )


def _accelerator_bytes(unit: list[Job], conv: str | None, width: int) -> float:
    return costs.accelerator_bytes(unit[0].blueprint, unit[0].size, conv or "patches", even_width(len(unit), width))


def _shape_row(unit: list[Job]) -> tuple[str, str, int | None, int]:
    blueprint = unit[0].blueprint
    batch = None if blueprint.architecture.solve else blueprint.batch
    return unit[0].cell.method, " × ".join(map(str, blueprint.table.input_shape)), batch, len(unit)


def _task(plan: Plan, jobs: Sequence[Entry], workers: int, width: int, conv: str | None) -> TaskForecast:
    trained = jobs_among(jobs)
    shapes, units = units_of(trained), [unit for share in among_workers(trained, workers) for unit in units_of(share)]
    compiling = sum(costs.compile_seconds(unit[0].blueprint, conv) for unit in shapes)
    training = sum(job.steps * costs.step_seconds(job.blueprint, job.size, conv) + job.fixed_cost for job in trained)
    training += sum(scoring.cost for scoring in jobs if not isinstance(scoring, Job))
    seconds = round(costs.START_SECONDS + (training + compiling + _frozen_seconds(plan, trained)) / workers, 1)
    lanes = sum(lane_slots(len(unit), width) for unit in units)
    return TaskForecast(len(jobs), len(shapes), lanes, len(units), workers, seconds)


def _frozen_seconds(plan: Plan, jobs: Sequence[Job]) -> float:
    """Every trial passes through frozen layers once, however many jobs share their outputs."""
    multiplications = sum({job.features: job.size.frozen_multiplications for job in jobs}.values())
    return multiplications * len(plan.trials) * costs.FROZEN_MULTIPLICATION_SECONDS
