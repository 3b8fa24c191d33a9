"""The walk-through, as a new user would follow it: from an installed wheel, in an empty folder."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from studies import table

import mijax

ROOT = Path(__file__).parents[1]


def installed_environment(folder):
    """The wheel's files come before the checkout's. `MIJAX_TEST_BIN` names the `bin` of another install to use."""
    if stated := os.environ.get("MIJAX_TEST_BIN"):
        return os.environ | {"PATH": f"{stated}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "PYTHONPATH": str(folder / "site")}


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_its_commands_do_what_it_says(tmp_path):
    page, folder = (ROOT / "docs/walk-through.md").read_text(), tmp_path / "work"
    folder.mkdir()
    for code, name in re.findall(r"```python\n(# (\S+)\n.*?)```", page, re.DOTALL):
        (folder / name).write_text(code)
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    script += "python -c 'import mijax; print(mijax.__file__)'"
    environment = installed_environment(tmp_path / "wheel")
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not Path(done.stdout.splitlines()[-1]).is_relative_to(ROOT)

    assert (folder / "signal.png").read_bytes().startswith(b"\x89PNG")
    choices, inner = (table(folder / "runs/segments", name) for name in ("choices", "inner_scores"))
    assert choices.segment.tolist() == 6 * ["1-2"] and choices.accuracy.mean() > 0.75
    assert inner.groupby("segment").balanced_accuracy.mean().drop("1-2").between(0.4, 0.6).all()
    assert "explained most by: segment" in done.stdout
    assert (
        "Round 4 of 4: 6 jobs, 6 already finished" in done.stderr and (folder / "runs/segments/controls.csv").is_file()
    )

    methods = table(folder / "runs/networks", "results").groupby("method").accuracy.mean()
    assert set(methods.index) == {"compact", "eegnet", "shallow", "bandpower-lda", "mine"} and methods.min() > 0.65
    assert "30 jobs, 24 already finished" in done.stderr

    predictions = pd.read_csv(folder / "predictions.csv")
    assert len(predictions) == 30 and (predictions.label == predictions.predicted).mean() > 0.7
    assert (folder / "session.csv").read_text() == (folder / "windows.csv").read_text()
    assert done.stdout.count("Command: ") > 15 and (folder / "windows-use.png").is_file()
    assert len(mijax.load_checkpoint(folder / "runs/final").trained_on) == 6
