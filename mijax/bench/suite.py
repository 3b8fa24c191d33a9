"""Which measurements `mijax bench` takes: a base case, with one thing varied at a time."""

import dataclasses
import math
import statistics
import tempfile
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mijax.bench import requests
from mijax.engine.blueprint import Layout
from mijax.machine import cpu_fact
from mijax.ops.tuning import PRECISIONS, Tuning
from mijax.planning.plan import Plan, make_plan
from mijax.running.hardware import Hardware, environments
from mijax.running.hosts import Share
from mijax.running.messages import Answer, Asks
from mijax.running.parent import execute, worker_pool
from mijax.running.processes import Child, started
from mijax.running.status import Status
from mijax.settings.compute import Compute
from mijax.settings.study import Study
from mijax.storage.checkpoint import versions
from mijax.trials.simulator import simulate
from mijax.trials.trials import Trials

ROUNDS = 3
PROBES = "mijax.bench.probes"


@dataclass(frozen=True)
class Case:
    devices: int
    lane_width: int
    conv: str
    precision: str
    segment: str
    method: str


def cases(choices: dict[str, Sequence[Any]]) -> list[Case]:
    """The first choice of everything, then each other choice alone."""
    base = Case(**{name: values[0] for name, values in choices.items()})
    varied = (dataclasses.replace(base, **{name: value}) for name, values in choices.items() for value in values)
    return list(dict.fromkeys(varied))


def default_choices(hardware: Hardware, conv: str | None) -> dict[str, Sequence[Any]]:
    """`conv` is the lowering that a study on a CPU would take."""
    return {
        "devices": [hardware.devices, *(2**n for n in reversed(range((hardware.devices - 1).bit_length())))],
        "lane_width": [1, 4] if hardware.on_cpu else [16, 1, 4, 64],
        "conv": list(dict.fromkeys([conv, "winograd"])) if hardware.on_cpu else ["lax", "winograd", "patches"],
        "precision": ["f32", "bf16"] if hardware.on_cpu else list(PRECISIONS),
        "segment": ["0-4", "0-2", "0-1"],
        "method": ["tfoc"],
    }


def _plan(case: Case, trials: Trials, **settings: Any) -> Plan:
    """Speed depends on neither the weights nor the flickers, and a method that has none ignores them."""
    stated: dict[str, Any] = {"methods": [case.method], "segments": [case.segment], "precision": case.precision}
    stated |= {"protocol": "loso", "weights": "random", "stimuli": {"left": 13, "right": 17}}
    return make_plan(Study(**stated | settings), trials)


def _ask(workers: Sequence[Child], request: Asks[Answer]) -> list[Answer]:
    """All work on it at once."""
    for worker in workers:
        worker.send(request)
    return [worker.receive() for worker in workers]


def run_suite(hardware: Hardware, chosen: list[Case], seconds: float, tell: Callable[[str], None]) -> dict[str, Any]:
    trials = simulate(subjects=9, sessions=1, trials=120)  # nine subjects give the paper's batch of 32
    training, plans = [], [_plan(case, trials) for case in chosen]  # Every case is checked before any is measured.
    for number, (case, plan) in enumerate(zip(chosen, plans, strict=True), 1):
        tell(f"Case {number} of {len(chosen)}: {', '.join(f'{name} {x}' for name, x in vars(case).items())}")
        training.append(vars(case) | _train(plan, case, Hardware(hardware.kind, case.devices), seconds))
    speeds = {case: row["trials_per_second"] for case, row in zip(chosen, training, strict=True)}
    for case, row in zip(chosen, training, strict=True):
        alone = speeds.get(dataclasses.replace(case, devices=1))
        row["scaling_efficiency"] = speeds[case] / alone / case.devices if alone and speeds[case] else None
    tell("A short study")
    speed = training[0]["trials_per_second"]
    study = _study(trials, chosen[0], hardware, speed * seconds) if speed and plans[0].cells[0].optimizer else None
    tell("Features and prediction")
    plan = make_plan(Study(), trials)
    with started(PROBES, environments(Hardware(hardware.kind, 1))) as workers:
        (features,), (model,) = _ask(workers, requests.FeatureSpeed(plan)), _ask(workers, requests.DeviceModel())
    with started(PROBES, [{}]) as workers:  # as in a user's own process
        (latency,) = _ask(workers, requests.Latency(plan))
    return {
        "hardware": {"kind": hardware.kind, "devices": hardware.devices, "model": model, "cpu": cpu_fact("model name")},
        "versions": versions(),
        "training": training,
        "study": study,
        "features_trials_per_second": features,
        "latency": latency,
    }


def _study(trials: Trials, case: Case, hardware: Hardware, trials_to_train: float) -> dict[str, float]:
    """The base case as a study runs it: two rounds of jobs that validate, stop early and are written to disk."""
    jobs = 2 * case.devices * case.lane_width
    seeds = range(-(-jobs // len(set(trials.subjects))))
    epochs = max(math.ceil(trials_to_train / jobs / len(trials)), 2)
    plan = _plan(case, trials, seeds=tuple(seeds), epochs=epochs, patience=max(epochs // 4, 1))
    compute = Compute(
        devices=case.devices, lane_width=case.lane_width, conv=case.conv, mesh=hardware.kind == "simulated"
    )
    seen: deque[Status] = deque(maxlen=1)
    with tempfile.TemporaryDirectory() as out, worker_pool(compute) as pool:
        execute(plan, Path(out), pool, seen.append, "mijax bench", Share(plan.jobs[:jobs]))
    status, usage = seen[0], seen[0].usage
    return {
        "jobs": jobs,
        "trials_per_second": status.trials / usage["seconds"] * pool.hardware.workers,
        "lane_use": usage["job_steps"] / usage["lane_steps"],
        "share_of_time_training": usage["training_seconds"] / usage["seconds"],
    }


def _train(plan: Plan, case: Case, hardware: Hardware, seconds: float) -> dict[str, Any]:
    blueprint = plan.jobs[0].blueprint
    layout = Layout(case.devices // hardware.workers, case.lane_width, case.conv, scanned=hardware.kind != "cores")
    sides = list(blueprint.table.input_shape)
    sides = [sides[1], sides[0] * sides[2]] if case.method == "tfoc" else sides  # It sets its channels side by side.
    shape = {"input": sides, "batch": None if blueprint.architecture.solve else blueprint.batch}
    with started(PROBES, environments(hardware)) as workers:
        prepared = [facts for facts in _ask(workers, requests.Prepare(plan, layout)) if facts]
        if len(prepared) < len(workers):
            return shape | {"trials_per_second": None}
        _ask(workers, requests.Train(seconds / ROUNDS))  # the first steps leave few zeros to skip
        speeds = [sum(_ask(workers, requests.Train(seconds / ROUNDS))) for _ in range(ROUNDS)]
        memory = max(_ask(workers, requests.PeakBytes()))
        peak = sum(_ask(workers, requests.MatmulPeak(Tuning(case.conv, case.precision)))) * layout.devices
    speed, flops = statistics.median(speeds), prepared[0].get("flops_per_trial")
    return shape | {
        "trials_per_second": speed,
        "range": [min(speeds), max(speeds)],
        "compile_seconds": max(facts["compile_seconds"] for facts in prepared),
        "peak_bytes_per_worker": memory,
        "matmul_peak_gflops": peak / 1e9,
        "share_of_matmul_peak": flops and speed * flops / peak,
    }
