"""Times what must grow no more than linearly: loading, training and the report.

    python tests/peers/scaling.py [--eegmmidb FOLDER]

Nothing else may run meanwhile.
"""

import argparse
import contextlib
import dataclasses
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

import mijax
from mijax.planning.study_file import open_study

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from made_up_runs import make_run, people
from studies import MIJAX, spawn, train_in_workers


def measured(name, *arguments):
    """Wall time and peak memory of a command."""
    started, peak, process = time.perf_counter(), 0, spawn(*arguments, program=MIJAX)
    watched = psutil.Process(process.pid)
    with ThreadPoolExecutor(1) as pool:
        output = pool.submit(process.communicate)
        while not output.done():
            with contextlib.suppress(psutil.Error):
                peak = max(peak, watched.memory_info().rss)
            time.sleep(0.05)
    assert process.returncode == 0, output.result()[1]
    print(f"{name}: {time.perf_counter() - started:.1f} s, {peak / 1e9:.2f} GB", flush=True)


def training(name, out, trials_per_subject, cells):
    """The cells have one shape and different features."""
    segments = [f"{n / 10:g}-{n / 10 + 1:g}" for n in range(cells)]
    trials, peaks = mijax.simulate(3, 1, trials_per_subject), [0]

    def watch(status):
        with contextlib.suppress(psutil.Error):
            peaks.extend(worker.memory_info().rss for worker in psutil.Process().children())

    started = time.perf_counter()
    train_in_workers(mijax.Study(segments=segments, epochs=1), trials, out / name, watch=watch, devices=None)
    print(f"{name}: {time.perf_counter() - started:.1f} s, {max(peaks) / 1e9:.2f} GB per worker", flush=True)


def main(out):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--eegmmidb", help="a folder with 109 subjects")
    if folder := parser.parse_args().eegmmidb:
        measured("11 subjects", "data", folder, "--subjects", *(f"S{n:03d}" for n in range(1, 12)))
        measured("109 subjects", "data", folder)
        measured("109 subjects, all channels", "data", folder, "--channels", "all")
    for name, sizes in {"compiling": (100, 1), "compiling again": (1000, 1), "300 trials, 2 cells": (100, 2)}.items():
        training(name, out, *sizes)
    training("3,000 trials, 2 cells", out, 1000, 2)
    training("300 trials, 20 cells", out, 100, 20)

    study = dataclasses.replace(open_study("full-grid").study, seeds=range(7))
    (out / "large").mkdir()
    make_run(out / "large", study, people(), lambda job: (50 + int(job.key, 16) % 30, 0.6))
    measured("report of 5,103 jobs", "report", out / "large")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
