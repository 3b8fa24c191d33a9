"""Single measurements. They run in worker processes, set up as a study's are."""

import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, assert_never

import jax
import jax.numpy as jnp
import numpy as np

from mijax.bench import requests
from mijax.decoding.checkpoint import load_checkpoint
from mijax.engine.arithmetic import equations, product_flops
from mijax.engine.autotune import out_of_memory, warmed_up
from mijax.engine.blueprint import Layout
from mijax.engine.compiling import tally
from mijax.engine.lanes import Lanes
from mijax.engine.network import Network
from mijax.ops.tuning import Tuning
from mijax.planning.plan import Plan
from mijax.running.cell_inputs import feature_extractor, feature_table
from mijax.running.worker import device_model, make_lane_job
from mijax.storage.checkpoint import write_checkpoint
from mijax.storage.records import make_record

LATENCY_CALLS = 2000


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


class Probe:
    def prepare(self, plan: Plan, layout: Layout) -> dict[str, float] | None:
        """Compiles a training step afresh. None if it does not fit in memory."""
        blueprint, labels = plan.jobs[0].blueprint, np.unique(plan.trials.labels, return_inverse=True)[1]
        lanes, features = Lanes(blueprint, layout, cached=False), feature_table(plan, plan.jobs[0])
        labels, before = np.resize(labels, len(features)), tally.seconds  # A table may hold mirror images too.
        if solve := blueprint.architecture.solve:
            self.train = _fitting(solve, features, labels)
            return {"compile_seconds": 0.0}
        try:
            self.train = warmed_up(lanes, (features, labels))
        except Exception as error:
            if not out_of_memory(error):
                raise
            return None
        work = jax.tree.map(lambda x: x[0], lanes.blank_work())
        step = jax.make_jaxpr(lanes.learner.train)(lanes.feature_table, lanes.read(0), work)
        facts = {"compile_seconds": tally.seconds - before}
        if any(equation.primitive.name == "ffi_call" for equation in equations(step.jaxpr)):
            return facts  # How much the native kernels multiply cannot be read from the program.
        return facts | {"flops_per_trial": product_flops(step.jaxpr) / blueprint.batch}

    def peak_bytes(self) -> int:
        """Of the accelerator, or on a CPU of this process."""

        on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
        return on_device or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )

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
        extract = feature_extractor(plan.methods[cell], cell, plan.problem)
        sections = signal.butter(6, cell.band, "bandpass", fs=trials.sfreq, output="sos")
        calls = {
            "mijax": lambda: extract(segments),
            "scipy": lambda: np.abs(signal.stft(signal.sosfiltfilt(sections, segments), nperseg=cell.window)[2]),
        }
        return {name: len(trials) / _median_seconds(call) for name, call in calls.items()}

    def latency(self, plan: Plan) -> dict[str, float]:
        """Milliseconds from one trial's raw samples to probabilities, through a stored and reloaded checkpoint."""

        job, signals = plan.jobs[0], plan.trials.signals
        lane_job, blueprint = (
            make_lane_job(plan, job, np.unique(plan.trials.labels, return_inverse=True)[1]),
            job.blueprint,
        )
        weights = jax.device_get(
            jax.jit(Network(blueprint.architecture.build, blueprint.table.shape, blueprint.classes).init)(lane_job.key)
        )
        scaling = {
            "shift": np.zeros(blueprint.table.shape, np.float32),
            "scale": np.ones(blueprint.table.shape, np.float32),
        }
        record = make_record(plan, job, lane_job, None) | {"state": "done"}  # untrained weights take just as long
        with tempfile.TemporaryDirectory() as folder:
            write_checkpoint(Path(folder, "job"), record, {"weights": weights, "scaling": scaling}, "")
            checkpoint = load_checkpoint(Path(folder, "job"))
        times = []
        for call in range(LATENCY_CALLS + 20):
            started = time.perf_counter()
            checkpoint.predict(signals[call % len(signals)])
            times.append(1000 * (time.perf_counter() - started))
        return {"median_ms": float(np.median(times[20:])), "p99_ms": float(np.quantile(times[20:], 0.99))}

    def answer(self, request: requests.Request) -> object:
        match request:
            case requests.Prepare(plan, layout):
                return self.prepare(plan, layout)
            case requests.Train(seconds):
                return self.train(seconds)
            case requests.PeakBytes():
                return self.peak_bytes()
            case requests.DeviceModel():
                return device_model()
            case requests.MatmulPeak(tuning):
                return self.matmul_peak(tuning)
            case requests.FeatureSpeed(plan):
                return self.features(plan)
            case requests.Latency(plan):
                return self.latency(plan)
            case _:
                assert_never(request)


def main(link: Connection) -> None:
    probe = Probe()
    while True:
        link.send(probe.answer(link.recv()))
