"""Prints the trials/s of a real study in whichever mijax is installed, the released main included.

python time_mijax.py '{"data": …, "load": {…}, "study": {…}, "devices": N}'
"""

import dataclasses
import json
import sys
import tempfile
import time
from pathlib import Path

import mijax

PACKAGE = Path(mijax.__file__).parent
if (PACKAGE / "study").is_dir():  # This is the layout of b94a9d6.
    from mijax.study.crew import hired as worker_pool
    from mijax.study.plan import make_plan
    from mijax.study.session import execute
    from mijax.study.settings import Compute
else:
    from mijax.planning.plan import make_plan
    from mijax.settings.compute import Compute

    if (PACKAGE / "running" / "pool.py").exists():  # And this is that of c2829d9.
        from mijax.running.execution import execute
        from mijax.running.pool import worker_pool
    else:
        from mijax.running.parent import execute, worker_pool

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
