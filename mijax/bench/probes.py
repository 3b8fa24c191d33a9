"""Single measurements. They run in worker processes, set up as a study's are."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mijax.bench.cases import Prepared
from mijax.decoding.checkpoint import Checkpoint
from mijax.engine.arithmetic import equations, product_flops
from mijax.engine.autotune import cause_of, device_model, start_alike, warmed_up
from mijax.engine.backend import start_backend
from mijax.engine.blueprint import Layout
from mijax.engine.compiling import tally
from mijax.engine.lane_job import Progress
from mijax.engine.lanes import Lanes
from mijax.engine.network import Network
from mijax.machine import peak_memory_bytes
from mijax.methods.fitted import Fitted
from mijax.methods.programs import feature_extractor
from mijax.ops.tuning import Tuning
from mijax.planning.plan import Plan
from mijax.storage.records import job_record
from mijax.training.fit import Outcome
from mijax.training.inputs import feature_table

LATENCY_CALLS = 2000
CHECKED_STEPS, CHECK_RATE = 4, 3e-4


def _median_seconds(call: Callable[[], Any], rounds: int = 5) -> float:
    times = []
    for _ in range(rounds + 1):
        started = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def _fitting(solve: Callable[..., dict], features: np.ndarray, labels: np.ndarray) -> Callable[[float], float]:
    """What `warmed_up` gives, for a model that is fitted in closed form."""

    def measure(seconds: float) -> float:
        started, fits = time.perf_counter(), 0
        while not fits or time.perf_counter() - started < seconds:
            solve(features, labels, labels.max() + 1, np.ones(len(labels)))
            fits += 1
        return fits * len(labels) / (time.perf_counter() - started)

    return measure


def _examples(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    features, labels = feature_table(plan.trials, plan.jobs[0]), plan.trials.codes()
    return features, np.resize(labels, len(features))  # A table may hold mirror images too.


def first_losses(lanes: Lanes, features: np.ndarray, labels: np.ndarray) -> list[list[float]]:
    """Every lane learns one batch by heart for a few steps, so that a wrong gradient shows in the later losses."""
    work, losses = start_alike(lanes, features), []
    work["rows"][:] = np.arange(lanes.blueprint.batch) % len(features)
    work["labels"][:], work["rate"][:], work["count"][:], work["all_steps"][:] = labels[work["rows"]], CHECK_RATE, 1, 8
    for step in range(CHECKED_STEPS):
        work["first_step"][:] = step
        losses.append(lanes.train(work)[:, 0, 0])
    return np.transpose(losses).tolist()


def _untrained_checkpoint(plan: Plan) -> Checkpoint:
    """Untrained weights take just as long to predict with."""
    job, trials, shape = plan.jobs[0], plan.trials, plan.jobs[0].blueprint.table.shape
    network = Network(job.blueprint.architecture.build, shape, job.blueprint.classes)
    weights = jax.device_get(jax.jit(network.init)(np.ones(2, np.uint32)))
    scaling = {"shift": np.zeros(shape, np.float32), "scale": np.ones(shape, np.float32)}
    fitted = Fitted(job.method, job.cell, job.problem.channels, trials.sfreq, trials.classes, weights, scaling)
    record = job_record(trials, plan.digest, Outcome(job, fitted, Progress(), None))
    return Checkpoint(None, (record | {"state": "done"}, fitted, []))


def _milliseconds(call: Callable[[int], object]) -> dict[str, float]:
    times = []
    for number in range(LATENCY_CALLS + 20):
        started = time.perf_counter()
        call(number)
        times.append(1000 * (time.perf_counter() - started))
    return {"median_ms": float(np.median(times[20:])), "p99_ms": float(np.quantile(times[20:], 0.99))}


class Probe:
    def prepare(self, plan: Plan, layout: Layout) -> Prepared | str:
        """Compiles a training step afresh. If that fails, it gives the cause."""
        blueprint, examples, before = plan.jobs[0].blueprint, _examples(plan), tally.seconds
        if solve := blueprint.architecture.solve:
            self.train = _fitting(solve, *examples)
            return Prepared(0.0, [])
        lanes = Lanes(blueprint, layout, cached=False)
        try:
            losses, self.train = first_losses(lanes, *examples), warmed_up(lanes, examples)
        except Exception as error:
            return cause_of(error)
        work = jax.tree.map(lambda x: x[0], lanes.blank_work())
        work.pop("fresh", None)  # Starting a job is no part of a step.
        step = jax.make_jaxpr(lanes.learner.train)(lanes.feature_table, lanes.read(0), work).jaxpr
        native = any(equation.primitive.name == "ffi_call" for equation in equations(step))
        return Prepared(tally.seconds - before, losses, None if native else product_flops(step) / blueprint.batch)

    def reference_losses(self, plan: Plan) -> list[float]:
        # A CPU is ten times slower at XLA's convolutions within a loop, so each call takes one step.
        stepwise = dataclasses.replace(plan.jobs[0].blueprint, epoch_steps=1)
        return first_losses(Lanes(stepwise, Layout(conv="lax")), *_examples(plan))[0]

    def device_model(self) -> str:
        return device_model()

    def peak_bytes(self) -> int:
        """The most memory that the accelerator has held or, on a CPU, this process."""

        on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
        return on_device or peak_memory_bytes()

    def matmul_peak(self, tuning: Tuning) -> float:
        """FLOP/s of one device on a large matrix product."""
        size = 1024 if jax.default_backend() == "cpu" else 8192
        x = jnp.ones((size, size), tuning.operand_dtype)
        product = jax.jit(
            lambda a, b: jnp.matmul(a, b, precision=tuning.matmul_precision, preferred_element_type=jnp.float32)
        )
        return 2 * size**3 / _median_seconds(lambda: product(x, x), 9)

    def features(self, plan: Plan) -> dict[str, float]:
        """Trials/s of band-pass and STFT on one device, and of SciPy's on one core."""
        from scipy import signal

        trials, cell = plan.trials, plan.cells[0]
        segments = trials.cut(cell.segment)
        extract = feature_extractor(plan.methods[cell], cell, plan.jobs[0].problem)
        sections = signal.butter(6, cell.band, "bandpass", fs=trials.sfreq, output="sos")
        calls = {
            "mijax": lambda: extract(segments),
            "scipy": lambda: np.abs(signal.stft(signal.sosfiltfilt(sections, segments), nperseg=cell.window)[2]),
        }
        return {name: len(trials) / _median_seconds(call) for name, call in calls.items()}

    def latency(self, plan: Plan) -> dict[str, float]:
        """From one trial's raw samples to probabilities."""
        checkpoint, signals = _untrained_checkpoint(plan), plan.trials.signals
        return _milliseconds(lambda call: checkpoint.predict(signals[call % len(signals)]))

    def stream_latency(self, plan: Plan) -> dict[str, float]:
        """From a quarter of a second of new samples to the probabilities of the window that they end."""
        step = round(plan.trials.sfreq / 4)
        stream = _untrained_checkpoint(plan).stream(step=step / plan.trials.sfreq)
        recording = np.concatenate(plan.trials.signals, 1)
        stream.push(recording[:, -12 * plan.trials.signals.shape[2] :])  # An alignment needs ten windows first.
        chunks = np.split(recording, range(step, recording.shape[1], step), 1)[:-1]
        return _milliseconds(lambda call: stream.push(chunks[call % len(chunks)]))


def main(link: Connection) -> None:
    start_backend()
    probe = Probe()
    while True:
        link.send(link.recv()(probe))
