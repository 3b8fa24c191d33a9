"""How the operations are lowered. The engine chooses while it traces, so models need not care."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass

PORTABLE_LOWERINGS = ("winograd", "lax", "patches")  # These run on any device.
LOWERINGS = ("native", *PORTABLE_LOWERINGS)
# The type of convolution operands, and the precision of other products. An accelerator's default is not float32.
PRECISIONS = {"f32": ("float32", "highest"), "tf32": ("float32", "high"), "bf16": ("bfloat16", "high")}


@dataclass(frozen=True)
class Tuning:
    """If it `rewrites`, Flax's own convolutions, pools and batch norms are lowered in this way too."""

    conv: str = "lax"
    precision: str = "f32"
    rewrites: bool = False

    @property
    def native(self) -> bool:
        """The C++ computes in float32 only."""
        return self.conv == "native" and self.precision != "bf16"

    @property
    def operand_dtype(self) -> str:
        """The type of convolution operands. Weights, activations and the optimiser stay in float32."""
        return PRECISIONS[self.precision][0]

    @property
    def matmul_precision(self) -> str:
        return PRECISIONS[self.precision][1]


_current: contextvars.ContextVar[Tuning | None] = contextvars.ContextVar("tuning", default=None)


def current_tuning() -> Tuning:
    return _current.get() or Tuning()


@contextlib.contextmanager
def tuned(tuning: Tuning) -> Iterator[None]:
    token = _current.set(tuning)
    try:
        yield
    finally:
        _current.reset(token)
