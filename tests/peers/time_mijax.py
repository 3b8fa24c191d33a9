"""Prints the trials/s of a real study, from a fresh process.

python time_mijax.py '{"data": …, "load": {…}, "study": {…}, "devices": N}'
"""

import dataclasses
import json
import sys
import tempfile
import time
from pathlib import Path

import mijax
from mijax.planning.plan import make_plan
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
from mijax.settings.compute import Compute

JOBS_PER_CORE = 2


def speed(data, load, study, devices):
    """From the end of the first job, by when every core has warmed up."""
    plan = make_plan(mijax.Study(**study), mijax.load(data, **load))
    plan = dataclasses.replace(plan, jobs=plan.jobs[: JOBS_PER_CORE * devices])
    marks = {}

    def watch(status):
        marks.setdefault(status.finished, (time.perf_counter(), status.trials))

    with tempfile.TemporaryDirectory() as out, worker_pool(Compute(devices=devices)) as pool:
        execute(plan, Path(out), pool, watch, "compare.py")
    (start, before), (end, after) = marks[min(n for n in marks if n)], marks[len(plan.jobs)]
    return (after - before) / (end - start)


print(speed(**json.loads(sys.argv[1])))
