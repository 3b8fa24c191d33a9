"""Which layouts are worth measuring, and which of the measured ones to take. The tuner and the benchmark share this."""

from mijax.engine.blueprint import Kernels, Layout
from mijax.ops.tuning import PORTABLE_LOWERINGS

WORTHWHILE_GAIN = 1.1


def lowerings_of(kernels: Kernels, stated: str | None = None) -> list[str]:
    """The lowerings that make a difference to such a model on an accelerator, the likeliest to win first."""
    if Kernels.STOCK_CONVOLUTIONS in kernels:
        # Winograd would leave its convolutions to lax, which lanes turn into grouped ones that nobody asked for.
        return [stated] if stated and stated != "winograd" else ["patches", "lax"]
    if stated:
        return [stated]
    large_blocks = Kernels.NATIVE in kernels and not kernels & (Kernels.WAVEFORM_LAYERS | Kernels.IMAGE_LAYERS)
    return sorted(PORTABLE_LOWERINGS, key=lambda conv: conv != "patches") if large_blocks else ["patches"]


def even_width(jobs: int, limit: int) -> int:
    """The fewest lanes that need no more rounds than `limit` lanes: 55 for 109 jobs and a limit of 64."""
    rounds = -(-jobs // limit)
    return -(-jobs // rounds)


def narrowest_good(speeds: dict[Layout, float]) -> Layout:
    """Wide lanes stand idle at the end of a unit, so they must gain something to be worth it."""
    good = [layout for layout, speed in speeds.items() if WORTHWHILE_GAIN * speed >= max(speeds.values())]
    return min(good, key=lambda layout: (layout.width, -speeds[layout]))
