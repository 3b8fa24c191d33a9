"""The scripts for a GPU work, at a tiny size on the CPU."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="needs PyTorch")
@pytest.mark.timeout(500)  # The script gives up by itself before that, and says how far it came.
def test_the_first_run_passes_every_check_and_times_pytorch(tmp_path):
    subprocess.run([sys.executable, HERE / "first_run.py", "--tiny", "--out", tmp_path], check=True)
    findings = json.loads((tmp_path / "findings.json").read_text())
    assert findings["resuming"]["largest_difference_of_probabilities"] == 0
    assert 0 < max(findings["tfoc against the CPU"]["errors_of_loss_and_probability"]["patches"]) < 1e-3
    assert findings["part of the grid"]["timing"]["programs"] <= 3
    assert findings["speed of tfoc"]["times_one_process"] >= findings["speed of tfoc"]["times_the_best"] > 0


def test_a_worker_feeds_the_stand_in():
    code = "import mijax, stand_in; print(stand_in.measured(mijax.simulate(3, 1, 20), mijax.Study(epochs=30))['busy'])"
    assert 0 < float(subprocess.check_output([sys.executable, "-c", code], cwd=HERE)) <= 1
