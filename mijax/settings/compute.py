"""Where a study runs."""

import re
from dataclasses import dataclass

from mijax.errors import InputError
from mijax.fields import at_least, checked, flag, one_of, setting, text
from mijax.ops.tuning import LOWERINGS


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where a study runs. None of it changes a result beyond rounding."""

    devices: int | None = setting(at_least(1))
    """GPUs or TPUs to use; on a CPU, cores. Default: all."""
    lane_width: int | None = setting(at_least(1, 4096))
    """Jobs trained at once per device. Default: 1 on a CPU, else measured."""
    conv: str | None = setting(one_of(LOWERINGS))
    """Convolution lowering: native (CPUs only), winograd or lax. Default: native on a CPU, else measured."""
    mesh: bool = setting(flag, False)
    """On a CPU, run the accelerator path on --devices simulated devices. For testing; it is slower."""
    shard: str | None = setting(text)
    """I/N: do the I-th of N parts of the study, counted from 1."""
    coordinator: str | None = setting(text)
    """HOST:PORT of the first host. Needed with --hosts and --rank, outside srun and mpirun."""
    hosts: int | None = setting(at_least(1))
    """The number of processes that run this study together."""
    rank: int | None = setting(at_least(0))
    """This process's number among them, from 0."""

    def __post_init__(self) -> None:
        checked(self)
        self.part()

    def part(self) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]+)/([0-9]+)", self.shard or "1/1")
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--shard {self.shard}: write I/N with I from 1 to N, such as 1/4.")
        return int(match[1]), int(match[2])
