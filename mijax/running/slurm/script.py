"""The batch script of a job array, and the environment in which it is submitted."""

import contextlib
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mijax.settings.slurm import ArrayRequest

WARNING_SECONDS = 120  # A task is warned so long before its time limit, or a quarter of a short one.
# These say how to reach the cluster, and not what the present job was granted.
CLUSTER_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
# sbatch reads each option from SBATCH_ and its name in capitals, except for these. Some exclude each other.
VARIABLES = {
    "array": ["ARRAY_INX"],
    "time": ["TIMELIMIT"],
    "mem": ["MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"],
    "gpus-per-node": ["GPUS_PER_NODE", "GPUS", "GPUS_PER_TASK"],
    "requeue": ["REQUEUE", "NO_REQUEUE"],
}
VARIABLES |= {"mem-per-cpu": VARIABLES["mem"], "mem-per-gpu": VARIABLES["mem"], "no-requeue": VARIABLES["requeue"]}
ALWAYS_SET = ("job-name", "array", "output", "error", "open-mode", "signal", "requeue", "wait")


def job_name(request: ArrayRequest) -> str:
    return str(request.options.get("job-name", "mijax"))


def script_parameters(request: ArrayRequest, folder: Path, tasks: int) -> dict[str, Any]:
    """What submitit makes the script of."""
    options = ({} if "no-requeue" in request.options else {"requeue": True}) | request.options
    options.pop("job-name", None)
    log = f"{str(folder).replace('%', '%%')}/{'%A_%a' if tasks > 1 else '%j'}.log"
    # From SLURM 22.05 to 23.02, srun does not inherit the job's cores, and all workers would share one.
    cores = [f"--cpus-per-task={request.cpus}"] if "cpus-per-task" in options else []
    return {
        "job_name": job_name(request),
        "ntasks_per_node": 1,
        "time": None,  # The partition's limit is a better default than submitit's five minutes.
        "wckey": None,
        "array_parallelism": tasks,
        "signal_delay_s": min(WARNING_SECONDS, (request.seconds or sys.maxsize) // 4),
        "stderr_to_stdout": True,
        "additional_parameters": options | {"output": log},
        "srun_args": ["--output", log, "--open-mode=append", *cores],
    }


def batch_script(request: ArrayRequest, folder: Path, tasks: int) -> str:
    """The text that would be submitted. submitit's public way to it needs SLURM, which a dry run must not."""
    from submitit.slurm.slurm import _make_sbatch_string

    command = f"{shlex.quote(sys.executable)} -u -m submitit.core._submit {shlex.quote(str(folder))}"
    parameters = script_parameters(request, folder, tasks)
    return _make_sbatch_string(command, folder, map_count=tasks if tasks > 1 else None, **parameters)


@contextlib.contextmanager
def submitting_environment(request: ArrayRequest) -> Iterator[None]:
    """Hides the variables that would override the script's lines, or pass the present job's limits on to the tasks."""
    options = (*ALWAYS_SET, *request.options)
    names = {f"SBATCH_{x}" for option in options for x in VARIABLES.get(option, [option.upper().replace("-", "_")])}
    if "SLURM_JOB_ID" in os.environ:
        inherited = (name for name in os.environ if name.startswith(("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_")))
        names |= set(inherited) - set(CLUSTER_VARIABLES)
    hidden = {name: os.environ.pop(name) for name in names & os.environ.keys()}
    try:
        yield
    finally:
        os.environ.update(hidden)
