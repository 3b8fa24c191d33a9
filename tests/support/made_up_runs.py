"""Run directories with chosen scores, made without training."""

import dataclasses

import numpy as np

import mijax
from mijax.engine.lane_job import Progress
from mijax.files import write_json
from mijax.methods.fitted import Fitted
from mijax.planning.plan import make_plan
from mijax.storage import records
from mijax.storage.directory import RunDirectory
from mijax.storage.manifest import make_manifest
from mijax.training.fit import Outcome

TRIALS = 100


def people(count=9, seed=0, **changes):
    return dataclasses.replace(mijax.simulate(count, 1, TRIALS, sfreq=100, seed=seed), **changes)


def make_run(out, study, trials, scores):
    """`scores(job)` gives test hits and validation accuracy, or None for a job that has not ended."""
    plan, directory = make_plan(study, trials), RunDirectory(out)
    write_json(out / "run.json", make_manifest(plan, "mijax study <b>"))
    for job in plan.jobs:
        if (outcome := scores(job)) is None:
            continue
        progress, fitted = (
            Progress(),
            Fitted(job.method, job.cell, trials.channels, trials.sfreq, trials.classes, {}, {}),
        )
        for validation, test in ((outcome[1], outcome[0] / TRIALS), (0.4, outcome[0] / TRIALS + 0.03)):
            progress.position = 1
            progress.close_epoch({"val_accuracy": validation, "val_loss": 0.6, "test_accuracy": test})
        probabilities = np.eye(2)[plan.trials.codes()[job.split.test] ^ (np.arange(TRIALS) >= outcome[0])]
        record = records.job_record(plan.trials, plan.digest, Outcome(job, fitted, progress, probabilities))
        (folder := directory.checkpoint(job.key)).mkdir(parents=True)
        write_json(folder / "job.json", record | {"format": 1, "checksums": {}})
        (folder / "predictions.csv").write_text(
            records.prediction_rows(plan.trials, job.split.test, record, probabilities)
        )
