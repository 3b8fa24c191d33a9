"""Running small studies in tests."""

import dataclasses
import shlex
import subprocess
import sys
import time

import pandas as pd

import mijax
from mijax.cli.main import run_command
from mijax.study.crew import hired
from mijax.study.plan import make_plan
from mijax.study.session import execute
from mijax.study.settings import Compute

# One shape for all tests of tfoc, since each takes many seconds to compile.
SMALL = mijax.Study(methods=["tfoc", "bandpower-lda"], segments=["0-2"], windows=[64], overlaps=[0.0], epochs=8)
SMALL_FLAGS = shlex.split("--methods tfoc bandpower-lda --segments 0-2 --windows 64 --overlaps 0 --epochs 8")
LDA = mijax.Study(methods=["bandpower-lda"], segments=["0-2"])
MIJAX = [sys.executable, "-m", "mijax"]


def train(study, trials, out, subject=None, jobs=None, watch=lambda status: None, **compute):
    """Trains, without a report; given a subject, only its folds, and of those only so many `jobs`."""
    plan = make_plan(study, trials)
    plan = dataclasses.replace(plan, jobs=[job for job in plan.jobs if subject in (None, job.fold.subject)][:jobs])
    with hired(Compute(**compute)) as crew:
        execute(plan, out, crew, watch, "mijax study")
    return out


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
