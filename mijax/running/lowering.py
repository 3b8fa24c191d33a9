"""Settles the lowering of convolutions once, in the parent, so that all workers agree and the user is told once."""

from collections.abc import Callable

from mijax.errors import InputError
from mijax.ops.native.build import BuildError, find_compiler, load_library
from mijax.running.hardware import Hardware


def settle_conv(
    stated: str | None, hardware: Hardware, wanted: bool, tell: Callable[[str], None], build: bool = True
) -> str | None:
    """The lowering, built if some model has `wanted` native operations. None leaves it to an accelerator to measure."""
    if stated == "native" and not hardware.on_cpu:
        raise InputError(
            f"--conv native runs on CPUs only, and this would run on {hardware}. "
            "Leave the flag out, or set JAX_PLATFORMS=cpu."
        )
    if not hardware.on_cpu or stated not in (None, "native"):
        return stated
    try:
        if wanted and build:
            load_library(tell)
        elif wanted:
            find_compiler()
    except BuildError as error:
        if stated:
            raise InputError(f"--conv native: {error} Or use --conv winograd.") from None
        tell(f"Falling back to --conv winograd, at about a third of the speed. {error}")
        return "winograd"
    return "native"
