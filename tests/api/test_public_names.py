"""A program written against a released mijax keeps working."""

import json
import pickle
import re
from pathlib import Path

import pytest
from released_surface import surface

import mijax


def unplaced(facts):
    """A new keyword may come before `**options`, whose position no caller can rely on."""
    return {re.sub(r"(?<=VAR_KEYWORD) \d+", "", fact) for fact in facts}


@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("released-*.json")), ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_remains(record):
    now = surface()
    for name, released in json.loads(record.read_text()).items():
        assert unplaced(released) <= unplaced(now[name]), name


def test_trials_are_of_the_public_class_however_they_were_made(trials, trials_file):
    made = [trials, mijax.load(trials_file), trials.select(["sim01"]), trials.pick(["C3"])]
    assert {type(x) for x in (*made, pickle.loads(pickle.dumps(trials)))} == {mijax.Trials}
    assert pickle.loads(pickle.dumps((mijax.load, mijax.simulate))) == (mijax.load, mijax.simulate)
