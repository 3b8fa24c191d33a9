"""Times the training step of `stockwell-resnet18` beside timm's ResNet-18, each as a pinned process per core.

    python tests/peers/time_fine_tuning.py [PYTHON]

PYTHON runs the peer, and needs scipy, torch and timm. The peer is given finished images, while mijax makes them from
the signals in every step. Nothing else may run meanwhile.
"""

import contextlib
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from compare import peer_speed
from fine_tuning_job import timed_job

from mijax.machine import allowed_cores

ROUNDS = 3

with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
    lane, files = timed_job(), [Path(folder, "job.npz")] * len(allowed_cores())
    np.savez(files[0], **lane.for_peer(lane.images()))
    sides = {
        "mijax": peer_speed(stack, sys.executable, "fine_tuning_job.py", files, pinned=True),
        "PyTorch": peer_speed(stack, (sys.argv[1:] or [sys.executable])[0], "timm_resnet.py", files, pinned=True),
    }
    rounds = [[measure() for measure in sides.values()] for _ in range(ROUNDS)]
for name, speeds in zip(sides, zip(*rounds, strict=True), strict=True):
    print(f"{name}: {statistics.median(speeds):.1f} trials/s ({min(speeds):.1f} to {max(speeds):.1f})")
