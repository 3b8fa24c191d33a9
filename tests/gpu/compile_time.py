"""Compiles all that `full-grid` needs with `tfoc` on nine subjects, for a GPU that is not there.

    python tests/gpu/compile_time.py [--card DESCRIPTION.textproto] [--triton] [--every N]

It needs the compile-cuda extra, and prints processor seconds. The tuner's trials and XLA's autotuning need a card.
"""

import argparse
import dataclasses
import functools
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import absent_gpu
import jax
import numpy as np

from mijax.engine.blueprint import LANE_WIDTHS, Layout
from mijax.engine.extraction import chunk_for
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.planning.units import units_of, useful_width
from mijax.running.worker import unit_layout


def seconds_of(call):
    """Those of the assembler, which is a process of its own, count too."""
    before = sum(os.times()[:4])
    call()
    return sum(os.times()[:4]) - before


def lowered_features(job, device):
    shape = len(job.problem.channels), job.cell.samples(job.problem.sfreq)
    function = functools.partial(job.method.features.compute, cell=job.cell, sfreq=job.problem.sfreq)
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "lane"), jax.P())
    return jax.jit(function).lower(jax.ShapeDtypeStruct((chunk_for(shape), *shape), np.float32, sharding=sharding))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--card", type=Path, help="XLA's description of it; by default an A100")
    parser.add_argument("--triton", action="store_true", help="leave the matrix products to Triton, as XLA would")
    parser.add_argument("--every", type=int, default=1, help="compile only every N-th shape, and scale up")
    args = parser.parse_args()
    card = args.card.read_text() if args.card else absent_gpu.A100
    study = dataclasses.replace(open_study("full-grid").study, epochs=40)
    jobs, device = make_plan(study, absent_gpu.noise(trials=480)).jobs, absent_gpu.device(card)

    def of_shape(unit):
        widest = Layout(1, min(useful_width(unit[0], len(unit)), LANE_WIDTHS[-1]))
        layout = unit_layout(widest, 1, len(unit), len({job.features for job in unit}))
        how = {"cells": layout.cells, "description": card, "optimised": True}
        absent_gpu.compiled(unit[0], "patches", layout.width, args.triton, **how)

    def of_features(job):
        absent_gpu.executable(lambda: lowered_features(job, device), args.triton)

    extractors = list({job.method.feature_key(job.cell, job.problem): job for job in jobs}.values())
    for name, programs, items, build in (
        ("shapes", 2, units_of(jobs), of_shape),
        ("features", 1, extractors, of_features),
    ):
        times = [seconds_of(functools.partial(build, item)) for item in items[:: args.every]]
        print(
            f"{name}: {programs * len(items)} programs in {np.mean(times) * len(items):.0f} s",
            np.round(times, 1),
            flush=True,
        )


if __name__ == "__main__":
    main()
