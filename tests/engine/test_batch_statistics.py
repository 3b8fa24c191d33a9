"""Batch statistics that are taken anew before each validation."""

import dataclasses

import numpy as np
import pytest
from flax import nnx
from lane_jobs import LABELS, TINY, Recorder, make_jobs

import mijax
from mijax.engine import statistics
from mijax.engine.blueprint import Architecture, Layout
from mijax.engine.lanes import Lanes
from mijax.engine.trainer import score
from mijax.methods import BUILT_IN
from mijax.models.layers import Dense, Dropout
from mijax.ops.noise import seed_of
from mijax.planning.plan import make_plan

pytestmark = pytest.mark.usefixtures("quick_compiling")


class Normed(nnx.Module):
    def __init__(self, shape, classes, rngs):
        self.first, self.dropout = Dense(32, 5, seed_of(rngs.params())), Dropout(0.3)
        self.norm, self.head = nnx.BatchNorm(5, rngs=rngs), Dense(5, classes, seed_of(rngs.params()))

    def __call__(self, x):
        return self.head(self.norm(self.dropout(self.first(x.reshape(len(x), -1)))))


NORMED = dataclasses.replace(
    TINY,
    architecture=Architecture("normed", Normed, renews_statistics=True),
    table=dataclasses.replace(TINY.table, scaling="none"),
)


def run(jobs, layout, **options):
    return Recorder(**options).run(Lanes(NORMED, layout), jobs)


@pytest.mark.parametrize(("layout", "trials"), [(Layout(), 256), (Layout(2, 2, cells=2, scanned=True), 52)], ids=str)
def test_the_kept_epoch_has_the_statistics_of_its_training_trials_and_was_validated_by_them(
    layout, trials, monkeypatch
):
    monkeypatch.setattr(statistics, "TRIALS", trials)
    recorder = run(make_jobs(6), layout)
    assert len(recorder.results) == 6
    for job, state, _ in recorder.results.values():
        weights, epoch = state["best"], job.progress.best_epoch - 1
        hidden = job.table().reshape(100, -1) @ weights["first/kernel"] + weights["first/bias"]
        seen = hidden[job.batches.epoch(epoch)[: 7 if trials == 52 else None].ravel()]
        np.testing.assert_allclose([weights["norm/mean"], weights["norm/var"]], [seen.mean(0), seen.var(0)], atol=1e-4)
        normed = (hidden - seen.mean(0)) / np.sqrt(seen.var(0) + 1e-5) * weights["norm/scale"] + weights["norm/bias"]
        probabilities = np.asarray(nnx.softmax(normed @ weights["head/kernel"] + weights["head/bias"]))
        loss = score(probabilities[job.validation], LABELS[job.validation])[0]
        assert job.progress.history[epoch]["val_loss"] == pytest.approx(loss, abs=1e-4)


def test_a_job_that_was_stopped_ends_the_same():
    unbroken, first = run(make_jobs(3), Layout()).results, run(make_jobs(3), Layout(), pause_at=2)
    for name, (_, _, probabilities) in run(first.left, Layout(), earlier=first).results.items():
        np.testing.assert_array_equal(probabilities, unbroken.pop(name)[2])
    assert not unbroken


@pytest.mark.parametrize("freeze", [False, True])
def test_only_the_fine_tuned_backbones_with_batch_norms_take_them_anew(freeze):
    names = [method.name for method in BUILT_IN if "weights" in method.defaults]
    study = mijax.Study(methods=[*names, "eegnet"], weights="random", freeze=freeze, protocol="loso")
    jobs = make_plan(study, mijax.simulate(2, 1, 20)).jobs
    renewing = {job.cell.method for job in jobs if job.blueprint.architecture.renews_statistics}
    assert renewing == (set() if freeze else set(names) - {"stockwell-alexnet", "stockwell-squeezenet"})
    assert renewing == {job.cell.method for job in jobs if "anew" in job.method.describe(job.cell, 250)}
