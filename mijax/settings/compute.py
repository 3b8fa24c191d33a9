"""Where a study runs."""

import re
from dataclasses import dataclass

from mijax.errors import InputError
from mijax.fields import at_least, checked, flag, one_of, setting, text
from mijax.ops.tuning import LOWERINGS
from mijax.settings.slurm import ArrayRequest, parse_request, slurm_pairs


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where a study runs. None of it changes a result, but for rounding, which training may magnify."""

    devices: int | None = setting(at_least(1))
    """GPUs or TPUs to use; on a CPU, cores. Default: all."""
    lane_width: int | None = setting(at_least(1, 4096))
    """The most jobs trained at once per device. Default: 1 on a CPU, else measured."""
    conv: str | None = setting(one_of(LOWERINGS))
    """Convolution lowering: native (CPUs only), winograd, lax or patches. Default: native on a CPU, else measured."""
    mesh: bool = setting(flag, False, hidden=True)
    """On a CPU, run the accelerator path on --devices simulated devices. For testing; it is slower."""
    shard: str | None = setting(text)
    """I/N: do the I-th of N parts of the study, counted from 1."""
    coordinator: str | None = setting(text, hidden=True)
    """Accepted and ignored: hosts share only the run directory."""
    hosts: int | None = setting(at_least(1))
    """The number of processes that run this study together. Default: as srun or mpirun says."""
    rank: int | None = setting(at_least(0))
    """This process's number among them, from 0."""
    slurm: tuple[str, ...] | None = setting(text)
    """Run as a SLURM job array: tasks=16 gpus=1 (per task), and any other option of sbatch as KEY=VALUE."""
    detach: bool = setting(flag, False)
    """With --slurm, return once the tasks are submitted. The last of them writes the report."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "slurm", slurm_pairs(self.slurm))
        checked(self)
        self.part()
        if (self.rank or 0) >= (self.hosts or 1) or (self.rank is None and (self.hosts or 1) > 1):
            raise InputError("--hosts and --rank (from 0 to below --hosts) go together.")
        if self.detach and not self.slurm:
            raise InputError("--detach needs --slurm, such as --slurm tasks=4 gpus=1.")
        if self.slurm and (self.shard or (self.hosts or 1) > 1):
            raise InputError("--slurm divides the study by itself. Leave out --shard and --hosts, and use tasks=N.")
        self.array()

    def array(self) -> ArrayRequest | None:
        return parse_request(self.slurm) if self.slurm else None

    def part(self) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", self.shard or "1/1")
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--shard {self.shard}: write I/N with I from 1 to N, and N below a billion, such as 1/4.")
        return int(match[1]), int(match[2])
