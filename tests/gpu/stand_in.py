"""How busy a real worker keeps a stand-in for a GPU, in `full-grid` at up to 40 epochs.

    python tests/gpu/stand_in.py --data FOLDER --method tfoc [--share 0.5] [--compile-seconds 0]

The stand-in computes nothing. It queues each call as a GPU does, takes the time that tests/README.md estimates for it
at a `--share` of the peak rates, and gives random scores, so that jobs stop early at different epochs. The host's work
is real, except for what a driver spends on each call, and for compiling, which is a sleep.
"""

import argparse
import dataclasses
import json
import os
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import mijax
from mijax.engine import autotune, extraction
from mijax.engine.lanes import Lanes
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.running import pool, worker
from mijax.running.parent import execute
from mijax.settings.compute import Compute
from mijax.training import fit, inputs

# For each method at its defaults: the bytes that a step moves for a trial, its kernels, and the values of a trial.
ESTIMATES = {"tfoc": (6.8e6, 83, 3 * 23 * 9), "compact": (0.12e6, 46, 3 * 8 * 64 * 2)}
BYTES_PER_SECOND, LAUNCH_SECONDS = 1.555e12, 3e-6
FORWARD_SHARE = 1 / 3
SETTINGS = json.loads(os.environ.get("STAND_IN", "{}"))


class Device:
    def __init__(self):
        self.lock, self.free_at, self.calls = threading.Lock(), 0.0, []

    def queued(self, seconds, value, trains=False):
        with self.lock:
            start = max(self.free_at, time.perf_counter())
            self.free_at = start + seconds
            self.calls.append((start, self.free_at, trains))
            return Pending(value, self.free_at)

    def facts(self):
        steps = [call for call in self.calls if call[2]]
        first, last = steps[0][0], steps[-1][1]
        busy = sum(end - start for start, end, _ in self.calls if first <= start < last)
        return {"seconds": round(last - first, 1), "busy": round(busy / (last - first), 3)}


@dataclasses.dataclass
class Pending:
    value: np.ndarray
    ready_at: float

    def __array__(self, dtype=None, copy=None):
        if (left := self.ready_at - time.perf_counter()) > 0:
            time.sleep(left)
        return self.value


def step_seconds(blueprint, width, trials):
    moved, kernels, values = ESTIMATES[blueprint.architecture.name]
    moved *= np.prod(blueprint.table.shape) / values
    return (kernels * LAUNCH_SECONDS + width * trials * moved / BYTES_PER_SECOND) / SETTINGS["share"]


def main(link):
    """A worker whose device is the stand-in."""
    device, rng, compiled = Device(), np.random.default_rng(0), set()

    def compile_once(name, share=1.0):
        time.sleep(0 if name in compiled else share * SETTINGS["compile_seconds"])
        compiled.add(name)

    def program(lanes, name, *_):
        blueprint, width = lanes.blueprint, lanes.layout.width
        compile_once((name, blueprint, lanes.layout), 1 if name == "train" else 1 / 4)

        def train(table, states, work):
            seconds = lanes.steps * step_seconds(blueprint, width, blueprint.batch)
            return states, device.queued(seconds, np.full((width, lanes.steps, 2), 0.5, np.float32), trains=True)

        def evaluate(table, states, rows):
            left = rng.random((*rows.shape, 1), np.float32)
            seconds = FORWARD_SHARE * step_seconds(blueprint, width, rows.shape[1])
            return [], device.queued(seconds, np.concatenate([left, 1 - left], 2))

        return train if name == "train" else evaluate

    def feature_extractor(method, cell, problem):
        compile_once(method.feature_key(cell, problem), 1 / 8)
        chunk = extraction.chunk_for((len(problem.channels), cell.samples(problem.sfreq)))
        features = np.ones((chunk, *method.features.shape(cell, problem)), np.float32)
        return lambda segments: extraction.in_chunks(lambda part: device.queued(0, features), segments, chunk)

    def trials_per_second(blueprint, layout):
        compile_once(("trial", blueprint, layout))
        return layout.width * blueprint.batch / step_seconds(blueprint, layout.width, blueprint.batch)

    Lanes._lane_program, autotune.trials_per_second = program, trials_per_second
    fit.feature_extractor = inputs.feature_extractor = feature_extractor
    run = worker.Worker.run
    worker.Worker.run = lambda self: (run(self), self.parent.notice(json.dumps(device.facts())))
    worker.main(link)


def measured(trials, study, share=0.5, compile_seconds=0.0):
    """The seconds from the first step to the last, and the share of them in which the device was busy."""
    os.environ["STAND_IN"], seen = json.dumps({"share": share, "compile_seconds": compile_seconds}), []
    pool.WORKER_MODULE = "stand_in"
    with tempfile.TemporaryDirectory() as out, pool.worker_pool(Compute(mesh=True, devices=1, conv="patches")) as own:
        assert execute(make_plan(study, trials), Path(out), own, seen.append, "stand_in.py")
    return json.loads(seen[0].notices[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--method", choices=ESTIMATES, default="tfoc")
    parser.add_argument("--share", type=float, default=0.5)
    parser.add_argument("--compile-seconds", type=float, default=0.0, help="for one step; other programs take less")
    args = parser.parse_args()
    epochs = 40 if args.method == "tfoc" else None
    grid = dataclasses.replace(open_study("full-grid").study, methods=[args.method], epochs=epochs)
    print(measured(mijax.load(args.data), grid, args.share, args.compile_seconds))
