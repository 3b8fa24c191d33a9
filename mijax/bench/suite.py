"""Takes the measurements of `mijax bench`, each in fresh worker processes."""

import contextlib
import dataclasses
import functools
import itertools
import math
import statistics
import tempfile
import time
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
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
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


class Budget:
    """The seconds that a benchmark may take. It begins nothing that it expects to end after them.

    Attributes:
        skipped: What there was no time for.
    """

    def __init__(self, seconds: float, tell: Callable[[str], None], after_each: Callable[[], None]) -> None:
        self._deadline, self._tell, self._after_each = time.monotonic() + seconds, tell, after_each
        self._longest = 0.0
        self.skipped: list[str] = []

    def spend(self, what: str, measure: Callable[[], None], expected: float | None = None) -> None:
        """The first measurement is always taken. Unless told, each is `expected` to last as long as the longest yet."""
        started = time.monotonic()
        if self._longest and started + (self._longest if expected is None else expected) > self._deadline:
            self.skipped += [] if what in self.skipped else [what]
            return
        self._tell(f"Timing {what}")
        measure()
        self._longest = max(self._longest, time.monotonic() - started)
        self._after_each()


class Timings:
    """The training cases that have been timed, each once."""

    def __init__(self, kind: str, trials: Trials, seconds: float, budget: Budget) -> None:
        self._kind, self._trials, self._seconds, self._budget = kind, trials, seconds, budget
        self._references: dict[tuple[str, str], list[float]] = {}
        # The workers of the latest case stay, so that fewer of them can be timed without compiling again.
        self._stack, self._ready = contextlib.ExitStack(), dict[Case, tuple[list[Child], list[Prepared]]]()
        self.rows: dict[Case, Row] = {}

    def close(self) -> None:
        self._ready.clear()
        self._stack.close()

    def speeds(self, cases: Sequence[Case]) -> dict[Case, float]:
        """The trials/s of those cases that there is time for, that run, and that give the CPU's losses."""

        def measure(case: Case) -> None:
            self.rows[case] = vars(case) | self._timed(case, _plan(case, self._trials))

        for case in (case for case in cases if case not in self.rows):
            what = ", ".join(f"{name} {x}" for name, x in reversed(vars(case).items()))
            self._budget.spend(
                what, functools.partial(measure, case), 2 * self._seconds if case in self._ready else None
            )
        return {case: speed for case in cases if (speed := self.rows.get(case, {}).get("trials_per_second"))}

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
        if case not in self._ready:
            self.close()
            workers = self._stack.enter_context(started(PROBES, environments(hardware)))
            answers = _ask(workers, lambda probe: probe.prepare(plan, layout))
            prepared = [answer for answer in answers if isinstance(answer, Prepared)]
            if len(prepared) < len(answers):
                return row | {"fault": next(answer for answer in answers if isinstance(answer, str))}
            for count in range(1, case.devices + 1) if layout.devices == 1 else [case.devices]:
                self._ready[dataclasses.replace(case, devices=count)] = workers[:count], prepared[:count]
        workers, prepared = self._ready[case]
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
            "device_model": _ask(workers[:1], lambda probe: probe.device_model())[0],
            "range": [min(speeds), max(speeds)],
            "compile_seconds": max(each.compile_seconds for each in prepared),
            "peak_bytes_per_worker": memory,
            "matmul_peak_gflops": peak / 1e9,
            "share_of_matmul_peak": flops and speed * flops / peak,
        }


def time_training(
    choices: Choices, trials: Trials, timings: Timings, between: Callable[[], None] = lambda: None
) -> dict[str, str]:
    """Times each method's layouts, and the best of them on each number of devices. Gives the flags to recommend.

    Time may run out, so every method's likeliest layout comes first, then whatever `between` does, and then the rest.
    """
    methods, recommended = choices.methods or METHODS, {}
    layouts = [
        choices.layouts(method, _plan(choices.bare_case(method), trials).jobs[0].blueprint.architecture)
        for method in methods
    ]
    variations = choices.variations(layouts[0][0])
    for case in variations:  # A bad segment is refused before anything is timed.
        _plan(case, trials)

    def scaled(case: Case) -> dict[Case, float]:
        return timings.speeds([dataclasses.replace(case, devices=count) for count in choices.device_counts])

    for cases in layouts:
        if timings.speeds(cases[:1]):
            scaled(cases[0])
    between()
    timings.speeds([case for cases in itertools.zip_longest(*layouts) for case in cases if case])
    for method, cases in zip(methods, layouts, strict=True):
        if speeds := timings.speeds(cases):
            recommended[method] = flags_for(scaled(best_case(speeds)), choices.hardware.devices)
    timings.speeds(variations)
    return recommended


def run_suite(
    choices: Choices, seconds: float, limit: float, tell: Callable[[str], None], store: Callable[[Row], None]
) -> Row:
    """It takes about `limit` seconds at most, and gives `store` all that it has after each measurement."""
    hardware, trials = choices.hardware, simulate(subjects=9, sessions=1, trials=120)  # Nine give the paper's batch.
    measured: Row = {
        "hardware": {"kind": hardware.kind, "devices": hardware.devices, "model": None, "cpu": cpu_fact("model name")},
        "versions": versions(),
        "recommended": {},
    } | dict.fromkeys(("study", "features_trials_per_second", "latency", "stream_latency"))

    def so_far() -> Row:
        models = (row["device_model"] for row in timings.rows.values() if "device_model" in row)
        measured["hardware"]["model"] = next(models, hardware.device_name)
        return measured | {"training": timings.table(), "skipped": budget.skipped}

    def others() -> None:
        timings.close()
        base, first = next(iter(timings.rows.items()))
        if (speed := first["trials_per_second"]) and first["batch"]:
            budget.spend(
                "a short study", lambda: measured.update(study=_study(trials, base, hardware, speed * seconds))
            )
        budget.spend("features and prediction", lambda: measured.update(_prediction(trials, hardware)))

    budget = Budget(limit, tell, lambda: store(so_far()))
    with contextlib.closing(Timings(hardware.kind, trials, seconds, budget)) as timings:
        measured["recommended"] = time_training(choices, trials, timings, others)
    store(so_far())
    return so_far()


def _prediction(trials: Trials, hardware: Hardware) -> Row:
    plan = make_plan(Study(), trials)
    with started(PROBES, environments(Hardware(hardware.kind, 1))) as workers:
        (features,) = _ask(workers, lambda probe: probe.features(plan))
    # It gets none of a worker's settings, and so runs as a user's own process does.
    with started(PROBES, [{}]) as workers:
        (latency,) = _ask(workers, lambda probe: probe.latency(plan))
        aligned = {name: make_plan(Study(methods=(name,), align=True), trials) for name in ("compact", "tfoc")}
        (streams,) = _ask(workers, lambda probe: {name: probe.stream_latency(own) for name, own in aligned.items()})
    return {"features_trials_per_second": features, "latency": latency, "stream_latency": streams}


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
