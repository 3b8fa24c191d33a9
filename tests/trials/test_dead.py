"""Flat and railed trials are flagged, and no fit sees them."""

import dataclasses

import numpy as np
import pytest
from studies import LDA, table, train

import mijax
from mijax.methods import BUILT_IN
from mijax.planning.plan import make_plan
from mijax.reading.formats.npz import export
from mijax.trials.dead import dead_channels
from mijax.trials.preparing.alignment import Alignment
from mijax.trials.preparing.preparation import Preparation

DEAD = [3, 17, 40]


@pytest.fixture
def damaged(trials):
    signals = trials.signals.copy()
    signals[3], signals[17, 0], signals[40, 2, 300:420] = 0, -187_500, 187_500
    return dataclasses.replace(trials, signals=signals)


def test_a_quarter_of_a_second_is_found_wherever_it_lies():
    rng = np.random.default_rng(0)
    for sfreq in (100, 128, 250, 1000):
        signals, length = rng.normal(0, 5, (50, 2, sfreq)), round(sfreq / 4)
        for trial, start in zip(signals, rng.integers(0, sfreq - length + 1, 50), strict=True):
            trial[0, start : start + length], trial[1, start : start + length - 1] = 7, 7
        assert (dead_channels(signals, sfreq) == [True, False]).all()


@pytest.mark.parametrize("sfreq", [250, 160])
def test_they_are_flagged_and_noted_also_when_resampled(sfreq, damaged, tmp_path):
    export(damaged, tmp_path / "a.npz")
    loaded = mijax.load(tmp_path / "a.npz", sfreq=sfreq)
    assert np.flatnonzero(loaded.flagged).tolist() == DEAD and "flat or railed in 3 trials" in loaded.source.warnings[0]
    assert len(mijax.load(tmp_path / "a.npz", drop_flagged=True)) == len(damaged) - 3


def test_no_method_fits_or_validates_on_them_and_all_are_tested(damaged):
    settings = {"weights": "random", "segments": ["1-3"], "protocol": "loso", "stimuli": {"left": 13}}
    study = mijax.Study(methods=[m.name for m in BUILT_IN], **settings)
    for job in make_plan(study, damaged).jobs:
        pooled = np.concatenate(list(job.fold.pools.values()))
        assert set(range(len(damaged))) - {*pooled, *job.fold.test} == set(DEAD) - set(job.fold.test)


def test_a_reference_channel_spoils_nothing(trials):
    flat = dataclasses.replace(trials, signals=trials.signals * np.array([[1], [0], [1]], np.float32))
    assert sum(map(len, make_plan(LDA, flat).jobs[0].fold.pools.values())) == 120


def test_other_subjects_score_as_if_they_were_not_there(damaged, tmp_path):
    without = damaged.take(np.setdiff1d(np.arange(len(damaged)), DEAD))
    ours, theirs = (table(train(LDA, x, tmp_path / name, "sim02")) for name, x in (("a", damaged), ("b", without)))
    np.testing.assert_allclose(ours.p_left, theirs.p_left, atol=1e-5)
    alive = np.setdiff1d(np.arange(len(damaged)), DEAD)
    preparation = Preparation((0, 2), 250, (Alignment(250),))
    np.testing.assert_allclose(preparation.segments(damaged)[alive], preparation.segments(without), atol=1e-4)
