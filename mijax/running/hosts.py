"""One study across hosts, through `jax.distributed`.

Lanes never communicate, so hosts only agree on who is who and wait for each other at the end.
Each trains one shard on its own devices, into a run directory that all of them can see.
"""

import atexit
import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass

from mijax.errors import InputError, RunError
from mijax.settings.compute import Compute

# Set for the tasks of srun and mpirun, but not for a batch script or a job array.
LAUNCHERS = (
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
)
LONGEST_WAIT_SECONDS = 7 * 24 * 3600


@dataclass(frozen=True)
class Hosts:
    count: int = 1
    rank: int = 0


def find_hosts(compute: Compute) -> Hosts:
    if compute.hosts is not None or compute.rank is not None:
        if compute.hosts is None or compute.rank is None or not compute.coordinator or compute.rank >= compute.hosts:
            raise InputError("--hosts, --rank (from 0 to below --hosts) and --coordinator go together.")
        return Hosts(compute.hosts, compute.rank)
    for size, rank in LAUNCHERS:
        if int(os.environ.get(size, 1)) > 1 and rank in os.environ:
            return Hosts(int(os.environ[size]), int(os.environ[rank]))
    return Hosts()


@contextlib.contextmanager
def together(hosts: Hosts, coordinator: str | None) -> Iterator[None]:
    """Joins the other hosts, and on leaving waits until all have finished."""
    if hosts.count == 1:
        yield
        return
    import jax

    loopback = coordinator is not None and coordinator.startswith(("127.", "localhost:", "[::1]:"))
    try:
        jax.distributed.initialize(
            coordinator,
            hosts.count,
            hosts.rank,
            coordinator_bind_address=coordinator if loopback else None,  # the default is every interface
            cluster_detection_method="deactivate" if coordinator else None,
            shutdown_timeout_seconds=LONGEST_WAIT_SECONDS,
        )
    except (ValueError, RuntimeError) as error:
        raise RunError(f"Cannot join the other hosts ({error}). Name the first with --coordinator HOST:PORT.") from None
    try:
        yield
    except BaseException:
        # JAX would wait at exit for hosts that may train for days. They learn of this one's end by its heartbeat.
        atexit.unregister(jax._src.api.clean_up)
        raise
    jax.distributed.shutdown()
