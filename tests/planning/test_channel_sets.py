"""--channel-sets."""

import dataclasses

import numpy as np
import pytest
from studies import LDA, command, table, train

import mijax
from mijax.planning.plan import make_plan
from mijax.reading.options import ReadOptions


def test_a_set_is_the_study_of_those_channels_alone(trials, tmp_path):
    study = dataclasses.replace(LDA, channel_sets=["C4,C3", "all"], adapt=["none", "align"])
    swept = train(study, trials, tmp_path / "swept", "sim01")
    alone = train(dataclasses.replace(study, channel_sets=None), trials.pick(["C4", "C3"]), tmp_path / "alone", "sim01")
    results = table(swept, "results").query("channel_set == 'C4,C3'")
    assert list(table(swept).merge(results[["checkpoint"]]).p_left) == pytest.approx(
        list(table(alone).p_left), abs=1e-6
    )
    assert mijax.load_checkpoint(swept / results.checkpoint.iloc[0]).channels == ("C4", "C3")
    keys = [{job.key for job in make_plan(x, y).jobs} for x, y in ((LDA, trials.pick(["C4", "C3"])), (LDA, trials))]
    assert {job.key for job in make_plan(dataclasses.replace(study, adapt=None), trials).jobs} == set.union(*keys)


def test_all_sets_have_the_same_trials_and_defaults_of_their_own(trials):
    signals = trials.signals.copy()
    signals[3, 1, 100] = 900
    study = mijax.Study(methods=["compact"], channel_sets=[["C3", "C4"], "C3,Cz"], reject=[500])
    plan = make_plan(study, dataclasses.replace(trials, signals=signals))
    pair, side = (job for job in plan.jobs if job.fold.subject == "sim01")
    assert 3 not in pair.fold.test and np.array_equal(pair.fold.test, side.fold.test)
    assert (pair.cell.mirror, side.cell.mirror) == ("both", "off")


def test_just_the_channels_of_the_sets_are_read():
    assert ReadOptions().holding(["C3,c4", "motor,C4"]).channels == ("C3", "C4", "motor")
    assert ReadOptions().holding(["C3,C4", "all"]).all_channels


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--channel-sets", "C3,Oz"], "has no channel Oz"),
        (["--channel-sets", "motor", "all"], "motor and all are the same channels"),
        (["--channel-sets", ","], "names no channel"),
        (["--channel-sets", "C3,Cz", "all", "--mirror", "both"], "the channel opposite C3"),
        (["--test-data", "A", "B"], "--test-data takes one file or folder, and got 2"),
    ],
)
def test_what_cannot_be_compared_is_refused(flags, cause, capsys):
    assert command("study", *flags, "--dry-run") == 2 and cause in capsys.readouterr().err
