"""What the suite asks its probes to measure. The type in a request's base class is that of its answer."""

from dataclasses import dataclass

from mijax.engine.blueprint import Layout
from mijax.ops.tuning import Tuning
from mijax.planning.plan import Plan
from mijax.running.messages import Asks


@dataclass(frozen=True)
class Prepare(Asks[dict[str, float] | None]):
    plan: Plan
    layout: Layout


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


Request = Prepare | Train | PeakBytes | DeviceModel | MatmulPeak | FeatureSpeed | Latency
