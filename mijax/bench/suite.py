"""Takes the measurements of `mijax bench`, each in fresh worker processes."""

import dataclasses
import math
import statistics
import tempfile
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mijax.bench.cases import METHODS, Case, Choices, Prepared, best_case, flags_for
from mijax.engine.blueprint import Layout
from mijax.machine import cpu_fact
from mijax.ops.tuning import Tuning
from mijax.planning.plan import Plan, make_plan
from mijax.running.hardware import Hardware, environments
from mijax.running.hosts import Share
from mijax.running.parent import execute, worker_pool
from mijax.running.processes import Child, started
from mijax.running.status import Status
from mijax.settings.compute import Compute
from mijax.settings.study import Study
from mijax.storage.checkpoint import versions
from mijax.trials.simulator import simulate
from mijax.trials.trials import Trials

if TYPE_CHECKING:
    from mijax.bench.probes import Probe

Answer = TypeVar("Answer")
ROUNDS = 3
PROBES = "mijax.bench.probes"
# A loss may differ from the CPU's in float32 by this share before it counts as wrong.
LOSS_TOLERANCES = {"f32": 0.005, "tf32": 0.05, "bf16": 0.05}
Row = dict[str, Any]


def _plan(case: Case, trials: Trials, **settings: Any) -> Plan:
    """Speed depends on neither the weights nor the flickers, and a method that has none ignores them."""
    stated: dict[str, Any] = {"methods": [case.method], "segments": [case.segment], "precision": case.precision}
    stated |= {"protocol": "loso", "weights": "random", "stimuli": {"left": 13, "right": 17}}
    return make_plan(Study(**stated | settings), trials)


def _ask(workers: Sequence[Child], request: Callable[["Probe"], Answer]) -> list[Answer]:
    """All workers run the request on their probes at once."""
    for worker in workers:
        worker.send(request)
    return [worker.receive() for worker in workers]


def loss_error(losses: Sequence[Sequence[float]], reference: Sequence[float]) -> float:
    """The largest relative difference in any lane and step. A loss that is no number counts as wholly wrong."""
    return float(np.nan_to_num(np.abs(np.divide(losses, reference) - 1), nan=1, posinf=1).max())


class Timings:
    """The training cases that have been timed, each once."""

    def __init__(self, kind: str, trials: Trials, seconds: float, tell: Callable[[str], None]) -> None:
        self._kind, self._trials, self._seconds, self._tell = kind, trials, seconds, tell
        self._references: dict[tuple[str, str], list[float]] = {}
        self.rows: dict[Case, Row] = {}

    def speeds(self, cases: Sequence[Case]) -> dict[Case, float]:
        """The trials/s of those cases that run and give the CPU's losses."""
        for case in cases:
            if case not in self.rows:
                self._tell(f"Timing {', '.join(f'{name} {x}' for name, x in reversed(vars(case).items()))}")
                self.rows[case] = vars(case) | self._timed(case, _plan(case, self._trials))
        return {case: speed for case in cases if (speed := self.rows[case]["trials_per_second"])}

    def table(self) -> list[Row]:
        def efficiency(case: Case, speed: float | None) -> float | None:
            alone = self.rows.get(dataclasses.replace(case, devices=1), {}).get("trials_per_second")
            return speed / alone / case.devices if alone and speed else None

        return [
            row | {"scaling_efficiency": efficiency(case, row["trials_per_second"])} for case, row in self.rows.items()
        ]

    def _reference(self, case: Case) -> list[float]:
        if (key := (case.method, case.segment)) not in self._references:
            plan = _plan(dataclasses.replace(case, precision="f32"), self._trials)
            with started(PROBES, environments(Hardware("cores", 1))) as workers:
                (self._references[key],) = _ask(workers, lambda probe: probe.reference_losses(plan))
        return self._references[key]

    def _timed(self, case: Case, plan: Plan) -> Row:
        blueprint, hardware = plan.jobs[0].blueprint, Hardware(self._kind, case.devices)
        layout = Layout(case.devices // hardware.workers, case.lane_width, case.conv, scanned=self._kind != "cores")
        sides, solved = list(blueprint.table.input_shape), blueprint.architecture.solve is not None
        sides = [sides[1], sides[0] * sides[2]] if case.method == "tfoc" else sides  # Its channels lie side by side.
        row: Row = {"input": sides, "batch": None if solved else blueprint.batch, "trials_per_second": None}
        reference = None if solved else self._reference(case)
        seconds, tuning = self._seconds / ROUNDS, Tuning(case.conv, case.precision)
        with started(PROBES, environments(hardware)) as workers:
            answers = _ask(workers, lambda probe: probe.prepare(plan, layout))
            prepared = [answer for answer in answers if isinstance(answer, Prepared)]
            if len(prepared) < len(answers):
                return row | {"fault": next(answer for answer in answers if isinstance(answer, str))}
            if reference:
                row["loss_error"] = error = max(loss_error(each.losses, reference) for each in prepared)
                if error > LOSS_TOLERANCES[blueprint.learning.precision]:
                    return row | {"fault": f"WRONG: its loss differs from the CPU's by {error:.1%}", "wrong": True}
            # One more round comes first and does not count, since the first steps leave few zeros to skip.
            speeds = [sum(_ask(workers, lambda probe: probe.train(seconds))) for _ in range(1 + ROUNDS)][1:]
            memory = max(_ask(workers, lambda probe: probe.peak_bytes()))
            peak = sum(_ask(workers, lambda probe: probe.matmul_peak(tuning))) * layout.devices
        speed, flops = statistics.median(speeds), prepared[0].flops_per_trial
        return row | {
            "trials_per_second": speed,
            "range": [min(speeds), max(speeds)],
            "compile_seconds": max(each.compile_seconds for each in prepared),
            "peak_bytes_per_worker": memory,
            "matmul_peak_gflops": peak / 1e9,
            "share_of_matmul_peak": flops and speed * flops / peak,
        }


def time_training(choices: Choices, trials: Trials, timings: Timings) -> dict[str, str]:
    """Times each method's layouts, and the best of them on each number of devices. Gives the flags to recommend."""
    methods, recommended = choices.methods or METHODS, {}
    layouts = [
        choices.layouts(method, _plan(choices.bare_case(method), trials).jobs[0].blueprint.architecture)
        for method in methods
    ]
    variations = choices.variations(layouts[0][0])
    for case in variations:  # A bad segment is refused before anything is timed.
        _plan(case, trials)
    for method, cases in zip(methods, layouts, strict=True):
        if speeds := timings.speeds(cases):
            scaled = [dataclasses.replace(best_case(speeds), devices=count) for count in choices.device_counts]
            recommended[method] = flags_for(timings.speeds(scaled), choices.hardware.devices)
    timings.speeds(variations)
    return recommended


def run_suite(choices: Choices, seconds: float, tell: Callable[[str], None]) -> dict[str, Any]:
    hardware, trials = choices.hardware, simulate(subjects=9, sessions=1, trials=120)  # Nine give the paper's batch.
    timings = Timings(hardware.kind, trials, seconds, tell)
    recommended = time_training(choices, trials, timings)
    tell("A short study")
    base, first = next(iter(timings.rows.items()))
    speed = first["trials_per_second"]
    study = _study(trials, base, hardware, speed * seconds) if speed and first["batch"] else None
    tell("Features and prediction")
    plan = make_plan(Study(), trials)
    with started(PROBES, environments(Hardware(hardware.kind, 1))) as workers:
        ((features, model),) = _ask(workers, lambda probe: (probe.features(plan), probe.device_model()))
    # It gets none of a worker's settings, and so runs as a user's own process does.
    with started(PROBES, [{}]) as workers:
        (latency,) = _ask(workers, lambda probe: probe.latency(plan))
        aligned = {name: make_plan(Study(methods=(name,), align=True), trials) for name in ("compact", "tfoc")}
        (streams,) = _ask(workers, lambda probe: {name: probe.stream_latency(own) for name, own in aligned.items()})
    return {
        "hardware": {"kind": hardware.kind, "devices": hardware.devices, "model": model, "cpu": cpu_fact("model name")},
        "versions": versions(),
        "training": timings.table(),
        "recommended": recommended,
        "study": study,
        "features_trials_per_second": features,
        "latency": latency,
        "stream_latency": streams,
    }


def _study(trials: Trials, case: Case, hardware: Hardware, trials_to_train: float) -> dict[str, float]:
    """The first case as a study runs it: two rounds of jobs that validate, stop early and are written to disk."""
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
