"""Alignment is the published one on ordinary signal, and survives bad signal."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
from studies import LDA

import mijax
from mijax.planning.plan import make_plan
from mijax.trials.preparing.alignment import OPEN_TRIALS, Alignment, band_covariances
from mijax.trials.preparing.preparation import Preparation

STEP = Alignment(250)
CHAIN = Preparation((0, 2), 250, (STEP,))


def mixed(seed, count=24, channels=8):
    rng = np.random.default_rng(seed)
    mixing = np.eye(channels) + 0.15 * rng.standard_normal((channels, channels))
    return (10 * mixing @ rng.standard_normal((count, channels, 500))).astype(np.float32)


def published(segments):
    return scipy.linalg.inv(scipy.linalg.sqrtm(band_covariances(segments, 250).mean(0)))


def popped(segments, *trials):
    segments = segments.copy()
    segments[list(trials), 1, 250:] += 4000 * np.exp(-np.arange(250) / 15)
    return segments


def assert_learnt_from(state, segments):
    np.testing.assert_allclose(state.arrays["whitening"], published(segments), atol=1e-5)
    assert state.trials == len(segments)


@pytest.mark.parametrize("seed", range(5))
def test_on_ordinary_signal_it_is_the_inverse_root_of_the_mean(seed):
    state = STEP.fit(segments := mixed(seed, channels=2 + 5 * seed))
    assert_learnt_from(state, segments)
    assert not state.warnings


@pytest.mark.parametrize("bad", [(0,), (3, 4), (1, 20, 40, 79)])
def test_pops_and_rails_are_left_out_whether_trials_come_at_once_or_one_by_one(bad):
    segments, state = popped(mixed(0, 80), *bad), None
    segments[7, 2, 100:300] = 187_500
    for segment in segments:
        state = STEP.fit(segment[None], state)
    for found in (state, STEP.fit(segments)):
        assert_learnt_from(found, np.delete(segments, [*bad, 7], 0))
    assert f"leaves out {len(bad)} trial" in STEP.fit(segments).warnings[0]
    assert len(state.memory.covariances) == OPEN_TRIALS


@pytest.mark.parametrize("start", [0, 100])
def test_a_pop_that_lies_in_dozens_of_windows_does_not_stay(start):
    segments, state = popped(mixed(0, 300, 3), *range(start, start + 40)), None
    for segment in segments:
        state = STEP.fit(segment[None], state)
    np.testing.assert_allclose(state.arrays["whitening"], published(segments[150:]), atol=5e-3)


def test_a_channel_that_is_mostly_railed_is_left_out():
    segments = mixed(0)
    segments[:20, 0, 100:300] = 187_500
    state = STEP.fit(segments)
    np.testing.assert_allclose(state.arrays["whitening"][1:, 1:], published(segments[:, 1:]), atol=1e-5)
    assert np.abs(state.arrays["whitening"][0]).max() < 1e-9 and "1 channel, dead" in state.warnings[0]


@pytest.mark.parametrize("fault", ["bridge", "rounding"])
def test_a_hollow_direction_gets_no_more_gain_than_the_others(fault):
    segments = mixed(0)
    usual = np.linalg.norm(published(segments), 2)
    if fault == "bridge":
        segments[:, 0] = segments[:, 1] + 0.1 * np.random.default_rng(1).standard_normal(segments[:, 1].shape)
    else:
        segments = (segments - segments.mean(1, keepdims=True)).round(1)
    state = STEP.fit(segments)
    assert np.linalg.norm(state.arrays["whitening"], 2) < 1.5 * usual < np.linalg.norm(published(segments), 2) / 10
    assert "not independent" in state.warnings[0]


def test_later_trials_that_do_not_fit_the_calibration_get_a_warning():
    first, later = np.split(mixed(0, 40), 2)
    calibrated = CHAIN.fitted_to(first)
    assert not calibrated.warnings(later) and not calibrated.warnings(popped(later, 2))
    for gain in (0.2, 5):
        assert "no longer fit the calibration" in calibrated.warnings(gain * later)[0]


@pytest.mark.parametrize("adapt", [None, ["align"], ["online"]])
def test_only_a_study_that_leaves_something_out_gets_new_keys(adapt, trials, monkeypatch):
    study = dataclasses.replace(LDA, align=True, adapt=adapt, calibration=adapt and [12])
    signals = trials.signals.copy()
    signals[5, 0, 250:] += 9000 * np.exp(-np.arange(signals.shape[2] - 250) / 15)
    sets = trials, dataclasses.replace(trials, signals=signals)
    now = [make_plan(study, x) for x in sets]
    monkeypatch.setattr("mijax.trials.preparing.alignment.OUTLYING_TRIAL", np.inf)
    monkeypatch.setattr("mijax.trials.preparing.alignment.OUTLYING_CHANNEL", np.inf)
    before = [make_plan(study, x) for x in sets]
    assert now[0].keys == before[0].keys and not set(now[1].keys) & set(before[1].keys)
    assert "session 1 of sim01: The alignment leaves out 1 trial" in now[1].trials.source.warnings[0]


def test_a_pop_in_other_data_renews_that_persons_scoring_alone(trials, monkeypatch):
    other = mijax.simulate(2, 1, 30, seed=5)
    other.signals[5, 0, 250:] += 9000 * np.exp(-np.arange(other.signals.shape[2] - 250) / 15)
    now = make_plan(study := dataclasses.replace(LDA, align=True), trials, other).keys
    monkeypatch.setattr("mijax.trials.preparing.alignment.OUTLYING_TRIAL", np.inf)
    monkeypatch.setattr("mijax.trials.preparing.alignment.OUTLYING_CHANNEL", np.inf)
    assert [a == b for a, b in zip(now, make_plan(study, trials, other).keys, strict=True)] == [False, True]


def test_a_study_warns_of_sessions_of_one_class(trials):
    apart = dataclasses.replace(trials, sessions=trials.labels, numbers=None)
    assert "only one class" in make_plan(dataclasses.replace(LDA, align=True), apart).trials.source.warnings[0]
    assert not make_plan(LDA, apart).trials.source.warnings


def test_nothing_is_left_out_of_the_2b_copy(real_data):
    trials = mijax.load(real_data / "bciiv2b-epochs")
    for segment in ((0, 4), (0, 1), (2, 3)):
        assert not dataclasses.replace(CHAIN, segment=segment).session_warnings(trials)
