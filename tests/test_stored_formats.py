"""What a released mijax stored must open in every later one. Never regenerate these samples; add new ones."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from studies import command, table, train

import mijax
from mijax.study.study_file import open_study


@pytest.fixture(params=sorted((Path(__file__).parent / "stored").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_its_checkpoints_still_give_their_predictions(stored):
    trials = mijax.load(stored / "trials.npz")
    for (path, subject), rows in table(stored / "run").groupby(["checkpoint", "subject"]):
        probabilities = mijax.load_checkpoint(stored / "run" / path).predict(trials.select([subject]))
        np.testing.assert_allclose(probabilities, rows[["p_left", "p_right"]], atol=1e-3)


def test_its_run_is_reported_and_reused_whole(stored):
    before, seen = table(stored / "run", "results"), []
    assert command("report", stored / "run") == command("inspect", stored / "run") == 0
    file = open_study(stored / "study.toml")
    train(file.study, mijax.load(file.data), stored / "run", watch=seen.append)
    assert seen[-1].reused == seen[-1].jobs == 2
    assert table(stored / "run", "results")[list(before)].equals(before)
