"""Commands and the scores for use, on planted probabilities."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from mijax.live.commands import Commander
from mijax.live.recordings import Cued
from mijax.live.scores import Slid, bits_per_choice, use_scores
from mijax.settings.commanding import Commanding

CLASSES = ("left", "right")
LETTERS = {"L": (0.9, 0.1), "R": (0.1, 0.9), ".": (0.5, 0.5), "=": (0.7, 0.3), "?": (math.nan, math.nan)}


def probabilities(letters):
    return [LETTERS[letter] for letter in letters]


def commands(letters, classes=CLASSES, **settings):
    commander = Commander(classes, Commanding(**settings))
    return "".join((commander.command(2 + n / 4, x) or ".")[0] for n, x in enumerate(probabilities(letters)))


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        ("LL.LL.RR", "........"),
        ("LLLLLLLL", "..l....."),
        ("LLL.LLLRRR", "..l...l..r"),
        ("=====", "....."),
        ("LL?LLL", ".....l"),
        ("LLL???LLL", "..l......"),
    ],
)
def test_a_command_needs_the_dwell_above_the_threshold_and_counts_once(windows, expected):
    assert commands(windows) == expected


def test_rest_is_no_command_and_no_dwell_gives_one_at_once():
    assert commands("LLLRRR", ("Rest", "right"), dwell=0) == "...r.."


@pytest.mark.parametrize("seed", range(5))
def test_each_long_enough_run_gives_exactly_one_command(seed):
    rng = np.random.default_rng(seed)
    letters, steps = "".join(x * rng.integers(1, 8) for x in rng.choice(list("LR."), 200).tolist()), rng.integers(5)
    runs = [(letter, len(list(run))) for letter, run in itertools.groupby(letters)]
    expected = "".join(("." * steps + letter.lower() + "." * count)[:count] for letter, count in runs)
    assert commands(letters, dwell=steps / 4) == expected


def planted(*parts):
    """Each part is a class or None for rest, with a letter for each window. A window ends at every sample."""
    ends = np.cumsum([len(letters) for _, letters in parts]).tolist()
    trials = [Cued(end - len(x), end, label) for (label, x), end in zip(parts, ends, strict=True) if label is not None]
    values = np.array(probabilities("".join(letters for _, letters in parts)))
    return Slid(CLASSES, 4, 1 + np.arange(len(values)), values, trials)


def test_the_scores_are_those_that_were_planted():
    first = planted(
        (None, "..RRR..."),  # This is a false activation.
        ("left", "LLL.RRR."),  # This is a hit after 0.75 s, whatever follows.
        (None, "LL..????"),
        ("right", "..RRRRRR"),  # This is a hit after 1.25 s.
        (None, "RRRR...."),  # The same command goes on, and so is no new one.
        ("right", "LLL.RRR."),  # The first command is wrong.
    )
    second = planted(
        ("left", "......LL"),  # The command comes after the trial, and so at rest.
        ("rest", "L......."),
        ("feet", "RRR....."),  # The model has no such class, so this is neither a trial nor rest.
        ("left", "????????"),
        ("left", ".....LLL"),  # This is a hit after 2 s.
    )
    bits = 4 * (1 - stats.entropy([3 / 4, 1 / 4], base=2))
    assert use_scores([first, second], Commanding()) == pytest.approx(
        {
            "hit_rate": 3 / 5,
            "wrong_rate": 1 / 5,
            "false_activations_per_minute": 2 / (7 / 60),
            "median_latency": 1.25,
            "bits_per_minute": bits / (17 / 60),
            "trials": 5,
            "rest_minutes": 7 / 60,
            "threshold": 0.7,
            "dwell": 0.5,
        }
    )


def test_a_score_that_the_recording_cannot_give_is_none():
    scores = use_scores([planted(("left", "........"))], Commanding())
    assert (scores["hit_rate"], scores["bits_per_minute"]) == (0, 0)
    assert scores["false_activations_per_minute"] is scores["median_latency"] is None


@pytest.mark.parametrize(("accuracy", "classes"), [(0.8, 2), (0.6, 4), (1, 3)])
def test_bits_are_the_mutual_information_of_a_symmetric_channel(accuracy, classes):
    errors = [(1 - accuracy) / (classes - 1)] * (classes - 1)
    expected = math.log2(classes) - stats.entropy([accuracy, *errors], base=2)
    assert bits_per_choice(accuracy, classes) == pytest.approx(expected) and bits_per_choice(0.1, classes) == 0
