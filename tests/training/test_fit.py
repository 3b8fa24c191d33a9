"""Training as a function."""

import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest
from studies import LDA, SMALL, outcomes, table

import mijax
from mijax.engine.blueprint import Layout
from mijax.engine.lanes import Lanes
from mijax.engine.monitor import Monitor, Verdict
from mijax.planning.folds import Split
from mijax.planning.plan import make_plan
from mijax.training.fit import fit

NATIVE = Layout(conv="native")


class Steering(Monitor):
    """Gives each job one verdict, once it has come to a step."""

    def __init__(self, verdict=Verdict.GO_ON, step=0):
        self.verdict, self.step, self.saved, self.left, self.notices = verdict, step, {}, [], []

    def resume(self, job):
        return self.saved.get(job.name)

    def advanced(self, job):
        return self.verdict if job.step >= self.step and job.name not in self.left else Verdict.GO_ON

    def save(self, job, state):
        self.saved[job.name] = copy.deepcopy(job.progress), state

    def paused(self, job):
        self.left.append(job.name)

    def notice(self, text):
        self.notices.append(text)


@pytest.fixture(scope="module")
def plan(trials):
    return make_plan(SMALL, trials)


@pytest.fixture(scope="module")
def unbroken(plan):
    return next(fit(plan.trials, plan.jobs, NATIVE))


def test_it_gives_what_a_study_stores_and_leaves_no_file(trials, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = outcomes(SMALL, trials)
    np.testing.assert_allclose(
        np.concatenate([x.probabilities[:, 0] for x in found]), table(finished).p_left, atol=1e-3
    )
    assert [x.progress.best_epoch for x in found] == table(finished, "results").best_epoch.tolist()
    assert not list(tmp_path.iterdir())


def test_a_job_is_taken_only_when_a_lane_is_free(plan):
    waiting = iter(plan.jobs)
    assert next(fit(plan.trials, waiting, NATIVE)).job is plan.jobs[0]
    assert list(waiting) == plan.jobs[1:]


def test_a_job_learns_from_its_splits_training_rows_alone(trials):
    job, rows = make_plan(LDA, trials).jobs[0], np.arange(len(trials), dtype=np.int32)
    job = dataclasses.replace(job, split=Split({"a": rows[5:45], "b": rows[100:130]}, rows[60:70], rows[150:]))
    unused = ~np.isin(rows, [*job.split.training_rows, *job.split.test])
    changed = dataclasses.replace(
        trials, signals=np.where(unused[:, None, None], trials.signals[:, ::-1], trials.signals)
    )
    (first,), (second,) = (fit(data, [job], NATIVE) for data in (trials, changed))
    np.testing.assert_array_equal(first.probabilities, second.probabilities)
    assert len(first.probabilities) == 30
    accuracies = [x.progress.history[0]["val_accuracy"] for x in (first, second)]
    assert accuracies[0] > 0.5 > accuracies[1]  # The validation trials were mirrored too, and so point the wrong way.


def test_a_paused_job_gives_no_outcome_and_resumes_to_the_same_end(plan, unbroken):
    monitor = Steering(Verdict.PAUSE, 1)
    assert not list(fit(plan.trials, plan.jobs[:1], NATIVE, monitor)) and monitor.left == [plan.jobs[0].key]
    monitor.saved[plan.jobs[0].key][0].seconds = 1000  # This shows that the job did not start over.
    (resumed,) = fit(plan.trials, plan.jobs[:1], NATIVE, monitor)
    np.testing.assert_array_equal(resumed.probabilities, unbroken.probabilities)
    assert resumed.progress.seconds > 1000


def test_a_stopped_job_ends_with_its_epoch_and_has_an_outcome(plan, unbroken, monkeypatch):
    monkeypatch.setattr("mijax.engine.trainer.ROUND_SECONDS", 0)  # The monitor is then asked after every step.
    within_the_third = 2 * plan.jobs[0].steps // SMALL.epochs + 1
    (stopped,) = fit(plan.trials, plan.jobs[:1], NATIVE, Steering(Verdict.STOP, within_the_third))
    assert stopped.progress.history == unbroken.progress.history[:3] and np.isfinite(stopped.probabilities).all()


@pytest.mark.parametrize("kind", [ValueError, jax.errors.JaxRuntimeError])
def test_running_out_of_memory_halves_the_width_and_loses_no_job(kind, trials, monkeypatch):
    plan, widths, monitor = make_plan(dataclasses.replace(LDA, seeds=[0, 1, 2]), trials), [], Steering()
    expected, write = [x.probabilities for x in fit(plan.trials, plan.jobs, NATIVE)], Lanes.write

    def write_two_at_most(lanes, lane, state):
        widths.append(lanes.layout.width)
        if lane >= room:
            raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        write(lanes, lane, state)

    room = 2
    monkeypatch.setattr(Lanes, "write", write_two_at_most)
    found = list(fit(plan.trials, plan.jobs, Layout(1, 9), monitor))
    assert list(dict.fromkeys(widths)) == [9, 4, 2] and [x.job for x in found] == plan.jobs
    np.testing.assert_allclose([x.probabilities for x in found], expected, atol=1e-5)
    assert monitor.notices[-1] == "Out of memory; going on with a lane width of 2."
    room = 0
    with pytest.raises(mijax.RunError, match="one job per device"):
        next(fit(plan.trials, plan.jobs, NATIVE))


def test_a_fitted_model_and_a_checkpoint_in_use_can_be_pickled(unbroken, finished, trials):
    copied = pickle.loads(pickle.dumps(unbroken.fitted))
    assert (copied.method, copied.cell) == (unbroken.fitted.method, unbroken.fitted.cell)
    np.testing.assert_equal(copied.arrays, unbroken.fitted.arrays)
    person = trials.select(["sim01"])
    checkpoint = mijax.load_checkpoint(finished / table(finished, "results").checkpoint.iloc[-1]).adapt(person)
    expected = checkpoint.predict(person)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(checkpoint)).predict(person), expected)
