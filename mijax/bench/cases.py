"""Which cases `mijax bench` times, and what it recommends from their speeds."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mijax.engine.blueprint import Architecture, Kernels, Layout
from mijax.engine.layouts import lowerings_of, narrowest_good
from mijax.running.hardware import Hardware

METHODS = ("tfoc", "shallow", "compact")  # One reads spectra, one waveforms, and one is too small to fill a GPU.


@dataclass(frozen=True)
class Case:
    devices: int
    lane_width: int
    conv: str
    precision: str
    segment: str
    method: str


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
class Choices:
    """What the user stated. `cpu_conv` is the lowering that a study on this machine's cores would take."""

    hardware: Hardware
    cpu_conv: str | None
    methods: Sequence[str] | None = None
    devices: Sequence[int] | None = None
    lane_widths: Sequence[int] | None = None
    convs: Sequence[str] | None = None
    precisions: Sequence[str] | None = None
    segments: Sequence[str] | None = None

    @property
    def device_counts(self) -> Sequence[int]:
        most = self.hardware.devices
        return self.devices or [most, *(2**n for n in reversed(range((most - 1).bit_length())))]

    def bare_case(self, method: str) -> Case:
        """The method at the first precision and segment, before its layout is chosen."""
        return Case(
            self.device_counts[0], 1, "", (self.precisions or ["f32"])[0], (self.segments or ["0-4"])[0], method
        )

    def layouts(self, method: str, architecture: Architecture) -> list[Case]:
        """Lanes change what a convolution compiles to, so every lowering is timed at every width."""
        convs, widths = lowerings_of(architecture.kernels), self.lane_widths or [16, 1, 64]
        if self.hardware.on_cpu:
            portable = ["winograd"] if Kernels.NATIVE in architecture.kernels else []
            convs, widths = [self.cpu_conv or "winograd", *portable], self.lane_widths or [1, 4]
        cases = [
            dataclasses.replace(self.bare_case(method), conv=conv, lane_width=width)
            for width in dict.fromkeys(widths)
            for conv in dict.fromkeys(self.convs or convs)
        ]
        return cases[:1] if architecture.solve else cases

    def variations(self, base: Case) -> list[Case]:
        """Each further stated device count, precision and segment, alone."""
        stated = {"devices": self.devices, "precision": self.precisions, "segment": self.segments}
        return [dataclasses.replace(base, **{name: x}) for name, values in stated.items() for x in values or ()]  # type: ignore[arg-type]


def best_case(speeds: Mapping[Case, float]) -> Case:
    """Of cases that differ only in their layout, the one that the tuner would take."""
    by_layout = {Layout(width=case.lane_width, conv=case.conv): case for case in speeds}
    return by_layout[narrowest_good({layout: speeds[case] for layout, case in by_layout.items()})]


def flags_for(speeds: Mapping[Case, float], all_devices: int) -> str:
    """The flags of the fastest of these cases, which differ only in their number of devices."""
    case = max(speeds, key=speeds.__getitem__)
    fewer = f" --devices {case.devices}" if case.devices < all_devices else ""
    return f"--conv {case.conv} --lane-width {case.lane_width}{fewer}"
