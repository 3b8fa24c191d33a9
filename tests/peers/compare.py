"""Trains tfoc with the same features and batches in mijax, Keras and PyTorch, in interleaved rounds.

    python tests/peers/compare.py --data FOLDER --peer-python PYTHON [--whole-study]

PYTHON needs keras, tensorflow, torch and scipy. Nothing else may run meanwhile.
"""

import argparse
import dataclasses
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import mijax
from mijax.machine import allowed_cores
from mijax.study.crew import hired
from mijax.study.plan import make_plan
from mijax.study.session import execute
from mijax.study.settings import Compute
from mijax.study.study_file import open_study
from mijax.study.worker import make_task

HERE = Path(__file__).parent
JOBS_PER_CORE = 3


def write_job(plan, job, path):
    """A job's segment and index arrays, for the peers."""
    labels = np.unique(plan.trials.labels, return_inverse=True)[1]
    task, cell = make_task(plan, job, labels), job.cell
    batches = np.stack([task.batches.epoch(number) for number in range(cell.epochs)])
    rows = {"training": task.training, "validation": task.validation, "test": task.test, "batches": batches}
    np.savez(
        path, signals=plan.trials.cut(cell.segment), labels=labels, sfreq=plan.trials.sfreq, window=cell.window, **rows
    )
    return path


def peer_speed(python, script, job_files, pinned):
    """Trials/s after warm-up. Pinned processes start their clocks together."""
    cores = allowed_cores() if pinned else [None]
    processes = [
        subprocess.Popen(
            [python, HERE / script, file, *([] if core is None else ["--core", str(core)])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for core, file in zip(cores, job_files, strict=False)
    ]
    for process in processes:
        assert process.stdout.readline().strip() == "ready", f"{script} failed"
    for process in processes:
        print(file=process.stdin, flush=True)
    return sum(float(process.communicate()[0]) for process in processes)


def mijax_speed(trials, epochs, precision, devices):
    """Trials/s of a real study, from the end of each core's first job, which is the warm-up."""
    plan = make_plan(mijax.Study(epochs=epochs, precision=precision, seeds=tuple(range(devices))), trials)
    plan = dataclasses.replace(plan, jobs=plan.jobs[: JOBS_PER_CORE * devices])
    marks = {}

    def watch(status):
        marks.setdefault(status.finished, (time.perf_counter(), status.trials))

    with tempfile.TemporaryDirectory() as out, hired(Compute(devices=devices)) as crew:
        execute(plan, Path(out), crew, watch, "compare.py")
    (start, before), (end, after) = marks[min(n for n in marks if n >= devices)], marks[len(plan.jobs)]
    return (after - before) / (end - start)


def throughput(args, trials, folder):
    cores = len(allowed_cores())
    plan = make_plan(mijax.Study(epochs=args.epochs, seeds=tuple(range(cores))), trials)
    files = [write_job(plan, job, folder / f"{number}.npz") for number, job in enumerate(plan.jobs[:cores])]
    setups = {
        "Keras fit": lambda: peer_speed(args.peer_python, "train_keras.py", files, False),
        "mijax": lambda: mijax_speed(trials, args.epochs, "f32", cores),
        "Keras, a process per core": lambda: peer_speed(args.peer_python, "train_keras.py", files, True),
        "mijax, one core": lambda: mijax_speed(trials, args.epochs, "f32", 1),
        "PyTorch": lambda: peer_speed(args.peer_python, "train_torch.py", files, False),
        "mijax bf16": lambda: mijax_speed(trials, args.epochs, "bf16", cores),
        "PyTorch, a process per core": lambda: peer_speed(args.peer_python, "train_torch.py", files, True),
    }
    speeds = {name: [] for name in setups}
    for number in range(args.rounds):
        for name, measure in setups.items():
            speeds[name].append(measure())
            print(f"round {number + 1}, {name}: {speeds[name][-1]:.0f} trials/s", file=sys.stderr, flush=True)
    medians = {name: statistics.median(values) for name, values in speeds.items()}
    fastest_peer = max(speed for name, speed in medians.items() if not name.startswith("mijax"))
    return {
        "trials_per_second": {n: {"median": medians[n], "range": [min(x), max(x)]} for n, x in speeds.items()},
        "mijax / Keras fit": medians["mijax"] / medians["Keras fit"],
        "mijax / fastest peer": medians["mijax"] / fastest_peer,
        "mijax bf16 / Keras fit": medians["mijax bf16"] / medians["Keras fit"],
        "all cores / one core": medians["mijax"] / medians["mijax, one core"],
    }


def whole_study(args, trials, folder):
    """Cold-start seconds of `time-segments`. With --sample, Keras trains one job per shape and is scaled up."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "mijax", "study", "time-segments", "--epochs", "10", "--data", args.data]
    environment = os.environ | {"MIJAX_CACHE": str(folder / "cache")}
    subprocess.run([*command, "--out", args.out or folder / "run"], env=environment, stdout=sys.stderr, check=True)
    ours = time.perf_counter() - started

    plan = make_plan(dataclasses.replace(open_study("time-segments").study, epochs=10), trials)
    alike = Counter(job.blueprint for job in plan.jobs)
    jobs = list({job.blueprint: job for job in plan.jobs}.values()) if args.sample else plan.jobs
    files = [write_job(plan, job, folder / f"job{number}.npz") for number, job in enumerate(jobs)]
    loop = subprocess.run(
        [args.peer_python, HERE / "train_keras.py", *files, "--loop"], stdout=subprocess.PIPE, check=True
    )
    seconds = json.loads(loop.stdout)
    theirs = sum(x * (alike[job.blueprint] if args.sample else 1) for job, x in zip(jobs, seconds, strict=True))
    return {"mijax_seconds": ours, "keras_seconds": theirs, "keras_job_seconds": seconds, "ratio": theirs / ours}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=1, help="per job, when measuring throughput")
    parser.add_argument("--whole-study", action="store_true", help="time all of time-segments against a Keras loop")
    parser.add_argument("--sample", action="store_true", help="scale the Keras loop up from one job per shape")
    parser.add_argument("--out", help="keep the whole study's run directory here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure = whole_study if args.whole_study else throughput
        print(json.dumps(measure(args, mijax.load(args.data), Path(folder)), indent=2))


if __name__ == "__main__":
    main()
