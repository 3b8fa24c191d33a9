"""The commands of a recording computer, without a compiler and without all that Windows lacks."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
from amplifier import cued_recording, write_recording
from studies import spawn, table

import mijax

SCRIPT = """
import multiprocessing
from mijax.cli.main import run_command

COMMANDS = [
    "study --data trials.npz --subjects sim01 sim02 --methods shallow --segments 1-2 --epochs 2 --final-model "
    "--devices 1 --out run",
    "adapt run cued_raw.fif --out decoder",
    "predict decoder cued_raw.fif --sliding --out predicted.csv",
    "live decoder --replay cued_raw.fif --speed 0 --name like-windows --out replayed.csv",
]

def main():
    print([run_command(line.split()) for line in COMMANDS])

if __name__ == "__main__":
    process = multiprocessing.get_context("spawn").Process(target=main)
    process.start()
    process.join()
"""


def test_study_adapt_predict_and_live_run_in_a_spawned_process(trials_file, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    os.link(trials_file, tmp_path / "trials.npz")
    write_recording(tmp_path / "cued_raw.fif", *cued_recording(10))
    lacking = {"PYTHONPATH": str(Path(__file__).parents[1] / "support/like_windows"), "PATH": str(tmp_path)}
    environment = {name: value for name, value in os.environ.items() if name != "CXX"} | lacking
    out, err = spawn("script.py", program=[sys.executable], cwd=tmp_path, env=environment).communicate()
    assert out.endswith("[0, 0, 0, 0]\n") and "compiler" in err, err
    assert set(table(tmp_path / "run", "results").state) == {"done"}
    predicted, replayed = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("predicted", "replayed"))
    assert predicted.equals(replayed) and predicted.p_left.count() == 317


def test_the_cpp_asks_only_for_standard_headers_and_xlas():
    sources = [path.read_text() for path in Path(mijax.__file__).parent.rglob("*") if path.suffix in (".h", ".cc")]
    headers = {name for text in sources for name in re.findall(r"#include <(.*)>", text)}
    assert len(sources) > 10 and not any("posix_" in text for text in sources)
    assert {name for name in headers if "." in name} <= {"immintrin.h", "arm_neon.h"}
