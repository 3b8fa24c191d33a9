"""Trains the same features and batches in mijax, Keras and PyTorch, in interleaved rounds.

    python tests/peers/compare.py --data FOLDER --peer-python PYTHON [--method NAME…]

The peers' PYTHON needs scipy, torch and braindecode, and for tfoc also keras and tensorflow. The methods plain-… are
those of tests/support/plain_flax.py. Nothing else may run meanwhile.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from braindecode_models import CLASSES

import mijax
from mijax.engine.monitor import Monitor
from mijax.machine import allowed_cores
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.running.hardware import MALLOC_SETTINGS
from mijax.training.fit import Fitting

HERE = Path(__file__).parent
AVX2 = {"CXX": "g++ -mno-avx512f", "XLA_FLAGS": "--xla_cpu_max_isa=AVX2", "ATEN_CPU_CAPABILITY": "avx2"}
AVX2 |= {"ONEDNN_MAX_CPU_ISA": "AVX2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}
PLAIN = ("plain-shallow", "plain-eegnet", "plain-deep", "plain-vgg")
JOB_SECONDS = 5  # Unless the epochs are stated, a job of mijax is sized to take about so long.


def write_job(plan, job, path):
    """A job's segment and index arrays, for the peers."""
    labels, cell = plan.trials.codes(), job.cell
    lane_job = Fitting(plan.trials, Monitor()).lane_job(job)
    batches = np.stack([lane_job.batches.epoch(number) for number in range(cell.epochs)])
    rows = {"training": lane_job.training, "validation": lane_job.validation, "test": lane_job.test, "batches": batches}
    settings = {"method": cell.method, "sfreq": plan.trials.sfreq, "window": cell.window or 0}
    settings |= {"samples": job.blueprint.table.shape[-1], "rate": cell.learning_rate, "seed": job.seed}
    np.savez(path, signals=plan.trials.cut(cell.segment), labels=labels, **settings, **rows)
    return path


def start_peer(python, script, files, core=None, *options):
    """A peer gets the allocator settings of mijax's workers."""
    command = [python, HERE / script, *files, *options, *([] if core is None else ["--core", str(core)])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | MALLOC_SETTINGS, **pipes)


def peer_speed(stack, python, script, job_files, pinned):
    """A function that gives trials/s.

    The processes warm up once, wait between rounds, and start their clocks together.
    """
    processes = []

    def measure():
        if not processes:
            pairs = zip(allowed_cores() if pinned else [None], job_files, strict=False)
            processes.extend(stack.enter_context(start_peer(python, script, [file], core)) for core, file in pairs)
            assert all(process.stdout.readline().strip() == "ready" for process in processes), f"{script} failed"
        for process in processes:
            print(file=process.stdin, flush=True)
        return sum(float(process.stdout.readline()) for process in processes)

    return measure


def mijax_speed(args, study, devices):
    request = {"data": args.data, "load": {"channels": args.channels}, "study": study, "devices": devices}
    return float(subprocess.check_output([sys.executable, HERE / "time_mijax.py", json.dumps(request)]))


def setups(args, method, trials, folder, stack):
    """Each set-up's name, and the function that measures it."""
    cores = len(allowed_cores())
    study = {"methods": [method], "segments": [args.segment], "seeds": list(range(cores))}
    study |= {"augment": ["none"]} if method == "conformer" else {}
    epoch = make_plan(mijax.Study(**study, epochs=1), trials).jobs[0]
    epochs = args.epochs or (10 if method == "tfoc" else max(round(JOB_SECONDS / epoch.steps / epoch.step_cost), 1))
    study |= {"epochs": epochs, "patience": epochs}
    plan = make_plan(mijax.Study(**study | {"epochs": args.peer_epochs or epochs}), trials)
    files = [write_job(plan, job, folder / f"{number}.npz") for number, job in enumerate(plan.jobs[:cores])]
    torch = partial(peer_speed, stack, args.peer_python, "train_torch.py", files)
    keras = partial(peer_speed, stack, args.peer_python, "train_keras.py", files)
    found = {
        "mijax": partial(mijax_speed, args, study, cores),
        "mijax, one core": partial(mijax_speed, args, study, 1),
        "PyTorch": torch(False),
        "PyTorch, a process per core": torch(True),
    }
    if method == "tfoc":
        found |= {"Keras fit": keras(False), "Keras, a process per core": keras(True)}
    return {name: measure for name, measure in found.items() if not args.only or name in args.only}


def throughputs(args, trials, folder):
    os.environ["MIJAX_MODELS"] = str(HERE / "plain_models.py")
    return {method: throughput(args, method, trials, folder) for method in args.method}


def throughput(args, method, trials, folder):
    with contextlib.ExitStack() as stack:
        measures = setups(args, method, trials, folder, stack)
        speeds = {name: [] for name in measures}
        for number in range(1, args.rounds + 1):
            for name, measure in measures.items():
                speeds[name].append(measure())
                print(f"{method}, round {number}, {name}: {speeds[name][-1]:.0f} trials/s", file=sys.stderr, flush=True)
    medians = {name: statistics.median(values) for name, values in speeds.items()}
    first = next(iter(medians.values()))
    return {
        name: {"trials_per_second": medians[name], "range": [min(x), max(x)], "first / this": first / medians[name]}
        for name, x in speeds.items()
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
    parser.add_argument("--method", nargs="+", choices=["tfoc", "eegnet", *CLASSES, *PLAIN], default=["tfoc"])
    parser.add_argument("--segment", default="0-4")
    parser.add_argument("--channels", nargs="+")
    parser.add_argument("--only", nargs="+", help="the names of the set-ups to measure")
    parser.add_argument("--epochs", type=int, help="per job, when measuring throughput")
    parser.add_argument(
        "--peer-epochs", type=int, help="fewer save time: the peers' speed does not change as they learn"
    )
    parser.add_argument("--whole-study", action="store_true", help="time all of time-segments against a Keras loop")
    parser.add_argument("--sample", action="store_true", help="scale the Keras loop up from one job per shape")
    parser.add_argument("--out", help="keep the whole study's run directory here")
    parser.add_argument("--avx2", action="store_true", help="keep both sides from using AVX-512")
    args = parser.parse_args()
    os.environ |= AVX2 if args.avx2 else {}
    with tempfile.TemporaryDirectory() as folder:
        measure = whole_study if args.whole_study else throughputs
        print(json.dumps(measure(args, mijax.load(args.data, channels=args.channels), Path(folder)), indent=2))


if __name__ == "__main__":
    main()
