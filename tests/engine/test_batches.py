import numpy as np
import pytest
from studies import lane_job_of

import mijax
from mijax.engine.batches import Batches
from mijax.planning.plan import make_plan


def tasks(trials, **settings):
    plan = make_plan(mijax.Study(**settings), trials)
    return [(job, lane_job_of(plan, job)) for job in plan.jobs]


@pytest.fixture(params=range(4))
def unequal(request):
    rng, everyone = np.random.default_rng(request.param), mijax.simulate(subjects=5, sessions=1, trials=60, sfreq=100)
    return everyone.take(np.concatenate([60 * n + np.arange(rng.integers(5, 61)) for n in range(5)]))


def test_every_batch_holds_four_trials_of_every_training_subject(unequal):
    for job, lane_job in tasks(unequal):
        expected = sorted(4 * [name for name in set(unequal.subjects) if name != job.fold.subject])
        for number in range(3):
            epoch = lane_job.batches.epoch(number)
            assert epoch.dtype == np.int32 and len(epoch) * job.cell.epochs == job.steps
            assert all(sorted(unequal.subjects[batch]) == expected for batch in epoch)
            assert set(epoch.flat) == set(lane_job.training)


def test_training_validation_and_test_partition_the_trials(unequal):
    for job, lane_job in tasks(unequal):
        assert sorted([*lane_job.training, *lane_job.validation, *lane_job.test]) == list(range(len(unequal)))
        assert set(lane_job.test) == set(np.flatnonzero(unequal.subjects == job.fold.subject))


def test_validation_takes_a_tenth_of_each_subjects_classes(trials):
    (_, first), (_, other_seed) = tasks(trials, seeds=[0, 1])[:2]
    counts = np.unique(np.char.add(trials.subjects, trials.labels)[first.validation], return_counts=True)[1]
    assert counts.tolist() == [3, 3, 3, 3]
    assert set(first.validation) != set(other_seed.validation)


def test_shuffled_batches_show_every_trial_and_do_not_balance(trials):
    _, lane_job = tasks(trials, batching="shuffled")[0]
    epoch = lane_job.batches.epoch(0)
    assert epoch.shape == (14, 8) and set(epoch.flat) == set(lane_job.training)
    assert len({(trials.subjects[batch] == "sim02").sum() for batch in epoch}) > 1


def test_small_groups_are_cycled_evenly_and_epochs_differ():
    batches = Batches([np.arange(3), np.arange(3, 27)], 4, entropy=1)
    assert np.bincount(batches.epoch(0).ravel()).tolist() == [8] * 3 + [1] * 24
    assert not np.array_equal(batches.epoch(0), batches.epoch(1))


def test_test_sessions_change_only_what_is_scored(trials):
    _, lane_job = tasks(trials, sessions=["1"], test_sessions=["2"])[0]
    assert set(trials.sessions[lane_job.test]) == {"2"}
    assert set(trials.sessions[[*lane_job.training, *lane_job.validation]]) == {"1"}
