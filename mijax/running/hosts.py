"""Which part of a study falls to this process. Parts share only the run directory, and never wait for one another."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from mijax.planning.jobs import Entry
from mijax.planning.units import share_of
from mijax.settings.compute import Compute

# In order of precedence: within SLURM, mpirun starts its daemons by srun, and its ranks inherit that step's variables.
# SLURM sets its pair for the tasks of srun, but not for a batch script.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


@dataclass(frozen=True)
class Hosts:
    count: int = 1
    rank: int = 0


@dataclass(frozen=True)
class Share:
    """One process's part of a study.

    Attributes:
        jobs: Its jobs, if the study has a single round. Otherwise each round is divided into `parts` as it comes.
        split: Names the division, since only parts of the same one may run side by side.
    """

    jobs: Sequence[Entry]
    part: int = 1
    split: str = "1"
    parts: int = 1


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def launched() -> Hosts | None:
    # Under `srun -n 4 --pty bash` only one task has the shell. The tasks of an srun that is typed into that shell
    # inherit the variable too, but have no terminal.
    in_a_shell = "SLURM_PTY_PORT" in os.environ and _has_terminal()
    for size, rank in LAUNCHERS[:1] if in_a_shell else LAUNCHERS:
        if os.environ.get(size, "").isdecimal() and os.environ.get(rank, "").isdecimal():
            return Hosts(int(os.environ[size]), int(os.environ[rank]))
    return None


def find_hosts(compute: Compute) -> Hosts:
    """With `--shard` the user has divided the work, so a launcher's ranks do not divide it again."""
    if compute.hosts:
        return Hosts(compute.hosts, compute.rank or 0)
    return Hosts() if compute.shard else launched() or Hosts()


def own_share(jobs: Sequence[Entry], compute: Compute) -> Share:
    """It ignores what is finished, so a part that is run again gets the same jobs."""
    hosts, (shard, shards) = find_hosts(compute), compute.part()
    own = share_of(share_of(jobs, shard - 1, shards), hosts.rank, hosts.count)
    split = f"{shards}x{hosts.count}" if min(shards, hosts.count) > 1 else str(shards * hosts.count)
    return Share(own, (shard - 1) * hosts.count + hosts.rank + 1, split, shards * hosts.count)


def launch_warnings(compute: Compute) -> list[str]:
    nodes = os.environ.get("SLURM_JOB_NUM_NODES") or os.environ.get("SLURM_NNODES", "")
    if not nodes.isdecimal() or int(nodes) < 2 or launched() or compute.shard or compute.hosts:
        return []
    return [
        f"Warning: this SLURM job has {nodes} nodes, but only the first will work. Start the command with "
        "`srun --ntasks-per-node=1`, or submit it with --slurm."
    ]
