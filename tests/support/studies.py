"""Running small studies in tests."""

import contextlib
import dataclasses
import shlex
import subprocess
import sys
import threading
import time
from multiprocessing.connection import Pipe
from unittest import mock

import pandas as pd

import mijax
from mijax.cli.main import run_command
from mijax.engine.blueprint import Layout
from mijax.engine.monitor import Monitor
from mijax.methods import METHODS
from mijax.planning.plan import make_plan
from mijax.running import worker
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
from mijax.running.processes import Child
from mijax.settings.cell import Cell
from mijax.settings.compute import Compute
from mijax.training.fit import Fitting, fit

# One shape for all tests of tfoc, since each takes many seconds to compile.
SMALL = mijax.Study(methods=["tfoc", "bandpower-lda"], segments=["0-2"], windows=[64], overlaps=[0.0], epochs=8)
SMALL_FLAGS = shlex.split("--methods tfoc bandpower-lda --segments 0-2 --windows 64 --overlaps 0 --epochs 8")
# Its jobs last long enough to be interrupted.
LONGER = dataclasses.replace(SMALL, methods=["tfoc"], epochs=400, patience=400)
LONGER_FLAGS = shlex.split("--methods tfoc --segments 0-2 --windows 64 --overlaps 0 --epochs 400 --patience 400")
LDA = mijax.Study(methods=["bandpower-lda"], segments=["0-2"])
MIJAX = [sys.executable, "-m", "mijax"]


class ThreadWorker(Child):
    """A worker within the test's process, which spares it the seconds that importing JAX takes."""

    def __init__(self):
        self.link, far_end = Pipe()
        self.thread = threading.Thread(target=self.work, args=(far_end,), daemon=True)
        self.thread.start()

    def work(self, link):
        with link, contextlib.suppress(EOFError, ConnectionError):
            try:
                worker.main(link)
            except (mijax.InputError, mijax.RunError) as error:
                link.send(error)

    def receive(self):
        if isinstance(message := self.link.recv(), Exception):
            raise message
        return message

    def stop(self):
        self.link.close()
        self.thread.join()


def of_subject(entries, subject):
    return [entry for entry in entries if subject in (None, entry.fold.subject or entry.fold.name)]


def outcomes(study, trials, subject=None, jobs=None, conv="native"):
    """Trains in this process and writes nothing; given a subject, only its folds, and of those only so many `jobs`."""
    plan = make_plan(study, trials)
    return list(fit(plan.trials, of_subject(plan.jobs, subject)[:jobs], Layout(conv=conv)))


def lane_job_of(plan, job):
    return Fitting(plan.trials, Monitor()).lane_job(job)


def train_in_workers(
    study, trials, out, subject=None, jobs=None, watch=lambda status: None, test_trials=None, **compute
):
    """Trains, without a report; given a subject, only its folds, and of those only so many `jobs`."""
    plan = make_plan(study, trials, test_trials)
    plan = dataclasses.replace(
        plan, jobs=of_subject(plan.jobs, subject)[:jobs], scorings=of_subject(plan.scorings, subject)
    )
    return execute_plan(plan, out, watch, **compute)


def execute_plan(plan, out, watch=lambda status: None, **compute):
    with worker_pool(Compute(**{"devices": 1} | compute)) as pool:
        execute(plan, out, pool, watch, "mijax study")
    return out


def without_processes():
    """For tests that are not about processes, or about repeating bit for bit."""
    return mock.patch("mijax.running.pool.Child", lambda *_: ThreadWorker())


def train(*arguments, **options):
    with without_processes():
        return train_in_workers(*arguments, **options)


def train_plan(plan, out):
    with without_processes():
        return execute_plan(plan, out)


def builder(method, **options):
    """A built-in network at its published options, less those given."""
    return METHODS[method].model.builder(Cell(method, segment=(0, 4), model=tuple(options.items())))


def table(out, name="predictions"):
    return pd.read_csv(out / f"{name}.csv", dtype={"subject": str, "session": str})


def checkpoint_of(out, method, subject="sim01"):
    return out / table(out, "results").set_index(["method", "subject"]).checkpoint[method, subject]


def command(*arguments):
    """Runs the command line in this process and returns its exit code."""
    return run_command(list(map(str, arguments)))


def spawn(*arguments, program=MIJAX, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*program, *map(str, arguments)], **pipes, **options)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
