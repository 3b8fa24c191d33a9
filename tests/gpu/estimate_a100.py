"""The estimate in tests/README.md, from the programs that XLA compiles for an A100. It needs the compile-cuda extra.

python tests/gpu/estimate_a100.py
"""

import math
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import absent_gpu

import mijax
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study

FLOPS, BYTES_PER_SECOND, LAUNCH_SECONDS = 19.5e12, 1.555e12, 3e-6  # The first two are the maker's, for float32.
LANES, EPOCHS = 55, 40  # 109 folds take two rounds of 55.
NETWORKS = [("tfoc", "winograd"), ("tfoc", "patches"), ("compact", "patches"), ("eegnet", "patches")]
NETWORKS += [(name, "patches") for name in ("shallow", "eeg-tcnet", "atcnet", "conformer", "tcformer")]


def least_seconds(job, conv):
    """The time per trial if the GPU ran at its peak rates. It also prints the figures behind it."""
    programs = absent_gpu.compiled(job, conv, LANES, count_flops=True)
    step, trials = programs.train, LANES * job.blueprint.batch
    # The loop's body is one step. The entry comes last, and copies the lanes' states only once for all its steps.
    loop, _ = step.text.split("\nENTRY ")
    results = re.findall(r" = (.*?) (?:fusion|custom-call)\(", loop)
    arrays = re.findall(r"\b(pred|[fsu]32)\[([\d,]+)]", " ".join(results))
    written = sum((1 if kind == "pred" else 4) * math.prod(map(int, shape.split(","))) for kind, shape in arrays)
    kernels, flops, moved = len(results), programs.flops_per_trial, 2 * written / trials  # Each is read at least once.
    seconds = max(flops / FLOPS, moved / BYTES_PER_SECOND) + kernels * LAUNCH_SECONDS / trials
    figures = f"{flops / 1e6:.0f} | {moved / 1e6:.1f} | {kernels}"
    print(f"| `{job.cell.method}`, `{conv}` | {figures} | {round(1 / seconds, -3):,.0f} |", flush=True)
    return seconds


def main():
    print("| Network | MFLOP | MB moved | Kernels | At most, trials/s |")
    seconds = {case: least_seconds(absent_gpu.first_job(case[0]), case[1]) for case in NETWORKS}
    measured = absent_gpu.first_job("tfoc").size.multiplications
    grid = mijax.Study(**open_study("full-grid").study.stated() | {"methods": ["tfoc"], "epochs": EPOCHS})
    jobs = make_plan(grid, absent_gpu.noise(subjects=109, trials=44, sfreq=160)).jobs
    work = sum(job.steps * job.blueprint.batch * job.size.multiplications / measured for job in jobs)
    least = min(seconds["tfoc", conv] for conv in ("winograd", "patches"))
    print(f"The grid's {len(jobs):,} jobs take at least {work * least / 60:.0f} minutes of one GPU.")


if __name__ == "__main__":
    main()
