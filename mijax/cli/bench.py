"""`mijax bench`."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mijax.bench.cases import Choices
from mijax.cli.output import print_json, print_table
from mijax.errors import InputError, RunError
from mijax.fields import at_least, checked, number, one_of, setting
from mijax.files import write_json, writing_to
from mijax.ops.native.build import PARTS
from mijax.ops.tuning import LOWERINGS, PRECISIONS
from mijax.running.hardware import find_hardware, hardware_warnings, settle_conv
from mijax.settings.study import Study
from mijax.text import counted, say


@dataclass(frozen=True)
class BenchCommand:
    """Measure this machine, and recommend flags. Each layout's loss is first checked against the CPU's."""

    json: bool = False
    """Print the measurements as JSON."""
    plot: Path = Path("mijax-bench.png")
    """Where to draw them: .png, .svg or .pdf. They are stored beside it, under the same name with .json."""
    seconds: float = setting(number(lambda x: x > 0, "above 0"), 2.0)
    """Training time per case."""
    budget: float = setting(number(lambda x: x > 0, "above 0"), 180.0)
    """Seconds in all. The likeliest layouts come first, and what there is no time for is left out."""
    methods: tuple[str, ...] | None = None
    """Default: tfoc shallow compact."""
    devices: tuple[int, ...] | None = setting(at_least(1))
    """Device counts; on a CPU, cores. Layouts are compared on the first. Default: all, then the powers of two below."""
    lane_widths: tuple[int, ...] | None = setting(at_least(1, 4096))
    """Each is tried with each lowering. Default: 1 4 on a CPU, else 16 1 64."""
    convs: tuple[str, ...] | None = setting(one_of(LOWERINGS))
    """Lowerings. Default: those that differ for the method, of native winograd on a CPU, else patches winograd lax."""
    precisions: tuple[str, ...] | None = setting(one_of(PRECISIONS))
    """Any after the first are tried with the first method and layout. Default: f32."""
    segments: tuple[str, ...] | None = None
    """These set the input shape, and are tried like the precisions. Default: 0-4."""
    mesh: bool = False
    """On a CPU, measure the accelerator path on simulated devices."""

    def __post_init__(self) -> None:
        checked(self)
        Study(segments=self.segments, methods=self.methods)

    def run(self, arguments: Sequence[str]) -> None:
        from mijax import drawing
        from mijax.bench.plot import draw_speeds
        from mijax.bench.suite import run_suite

        started = time.monotonic()
        drawing.require_image_name(self.plot, "--plot")
        hardware = find_hardware((self.devices and max(self.devices)) or None, self.mesh)
        if self.devices and max(self.devices) > hardware.devices:
            raise InputError(f"--devices {max(self.devices)}: this process may use only {hardware}.")
        for warning in hardware_warnings(hardware):
            say(warning)
        stated_native = "native" if "native" in (self.convs or ()) else None
        conv = settle_conv(stated_native, hardware, list(PARTS) if stated_native or not self.convs else [], say)
        stated = self.devices, self.lane_widths, self.convs, self.precisions, self.segments
        choices, stored = (
            Choices(hardware, conv, Study(methods=self.methods).methods, *stated),
            self.plot.with_suffix(".json"),
        )

        def store(measured: dict[str, Any]) -> None:
            with writing_to(stored):
                stored.parent.mkdir(parents=True, exist_ok=True)
                write_json(stored, measured)

        measured = run_suite(choices, self.seconds, self.budget - (time.monotonic() - started), say, store)
        title = f"mijax on {hardware} ({measured['hardware']['model']})"
        if self.json:
            print_json(measured)
        else:
            _print(measured, title)
        with drawing.styled():
            drawing.save(draw_speeds(measured, title), self.plot)
        say(f"Plot: {self.plot}. Figures: {stored}")
        if wrong := [row for row in measured["training"] if row.get("wrong")]:
            layouts = dict.fromkeys(
                f"{x['method']} with --conv {x['conv']} --lane-width {x['lane_width']}" for x in wrong
            )
            raise RunError(f"This machine gives other losses than the CPU's for {'; '.join(layouts)}. Do not train so.")


def _times(latency: dict[str, float]) -> str:
    return f"{latency['median_ms']:.2f} ms, 99th percentile {latency['p99_ms']:.2f} ms"


def _print(measured: dict[str, Any], title: str) -> None:
    rows, faults = [], []
    for row in measured["training"]:
        case = [row[name] for name in ("method", "devices", "lane_width", "conv", "precision")]
        case.append(" × ".join(map(str, row["input"])))
        if row["trials_per_second"] is None:
            rows.append([*case, "failed"])
            faults.append(f"{row['method']}, --conv {row['conv']}, --lane-width {row['lane_width']}: {row['fault']}")
            continue
        efficiency = "" if row["scaling_efficiency"] is None else f"{row['scaling_efficiency']:.0%}"
        speed = [f"{row['trials_per_second']:,.0f}", "{:,.0f}-{:,.0f}".format(*row["range"]), efficiency]
        share, most = row["share_of_matmul_peak"], row["matmul_peak_gflops"]
        peak = f"{share * most:,.0f} of {most:,.0f}" if share else ""
        rows.append([*case, *speed, f"{row['compile_seconds']:.1f}", f"{row['peak_bytes_per_worker'] / 1e9:.2f}", peak])
    print(f"{title}: the training step alone, on simulated data.\n")
    header = ["devices", "lanes", "conv", "precision", "input", "trials/s", "range", "scaling", "compile s", "peak GB"]
    print_table(["method", *header, "matmul GFLOP/s"], rows)
    print(
        "\nThe last column sets the step's matrix products against one large product. It is empty for native kernels."
    )
    if errors := [row["loss_error"] for row in measured["training"] if row["trials_per_second"] and row["batch"]]:
        print(f"The first losses of every timed case are within {max(errors):.3%} of the CPU's in float32.")
    for fault in faults:
        print(fault)
    if any(row["conv"] == "native" and row["precision"] == "bf16" for row in measured["training"]):
        print("Those are for f32: with bf16 the blocks fall back to winograd.")
    if any(row["batch"] is None for row in measured["training"]):
        print("For a method that is fitted in closed form, trials/s are those of one fit to all trials.")
    if study := measured["study"]:
        print(
            f"\nThe first case as a study of {study['jobs']} jobs, less compiling: {study['trials_per_second']:,.0f} "
            f"trials/s. Lane use: {study['lane_use']:.0%} of the lanes' steps trained a job. Training steps took "
            f"{study['share_of_time_training']:.0%} of the workers' time."
        )
    if features := measured["features_trials_per_second"]:
        print(
            f"\nBand-pass and STFT on one device: {features['mijax']:,.0f} trials/s; SciPy: {features['scipy']:,.0f}."
        )
        print(f"One 4 s trial, samples to probability with tfoc: {_times(measured['latency'])}.")
        for method, own in measured["stream_latency"].items():
            print(f"A window of an aligned stream with {method}: {_times(own)}.")
    if skipped := measured["skipped"]:
        print(f"\nThere was no time for {counted(len(skipped), 'measurement')}. A larger --budget takes them too.")
    print("\nRecommended flags:")
    for method, flags in measured["recommended"].items():
        print(f"  {method}: {flags}")
