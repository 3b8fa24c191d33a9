"""What the suite asks its probes to measure. The type in a request's base class is that of its answer."""

from dataclasses import dataclass

from mijax.engine.blueprint import Layout
from mijax.ops.tuning import Tuning
from mijax.planning.plan import Plan
from mijax.running.messages import Asks


@dataclass(frozen=True)
class Prepared:
    """A compiled step.

    Attributes:
        losses: For each lane, those of its first steps. All lanes start alike and see the same batch.
        flops_per_trial: It is None where the program does not show it, as for native kernels.
    """

    compile_seconds: float
    losses: list[list[float]]
    flops_per_trial: float | None = None


@dataclass(frozen=True)
class Prepare(Asks[Prepared | str]):
    """Compiles a training step afresh. If that fails, the answer is the cause."""

    plan: Plan
    layout: Layout


@dataclass(frozen=True)
class FirstLosses(Asks[list[float]]):
    """The losses that `Prepared` should have, by XLA's own convolutions in a single lane."""

    plan: Plan


@dataclass(frozen=True)
class Train(Asks[float]):
    """Trains what was prepared for about so many seconds. The answer is in trials/s."""

    seconds: float


class PeakBytes(Asks[int]):
    pass


class DeviceModel(Asks[str]):
    pass


@dataclass(frozen=True)
class MatmulPeak(Asks[float]):
    tuning: Tuning


@dataclass(frozen=True)
class FeatureSpeed(Asks[dict[str, float]]):
    plan: Plan


@dataclass(frozen=True)
class Latency(Asks[dict[str, float]]):
    plan: Plan


@dataclass(frozen=True)
class StreamLatency(Asks[dict[str, float]]):
    plan: Plan


Request = Prepare | FirstLosses | Train | PeakBytes | DeviceModel | MatmulPeak | FeatureSpeed | Latency | StreamLatency
