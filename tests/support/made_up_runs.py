"""Run directories with chosen scores, made without training."""

import dataclasses

import numpy as np

import mijax
from mijax.files import write_json
from mijax.planning.plan import make_plan
from mijax.running.worker import make_lane_job
from mijax.storage import records
from mijax.storage.directory import RunDirectory
from mijax.storage.manifest import make_manifest

TRIALS = 100


def people(count=9, **changes):
    return dataclasses.replace(mijax.simulate(count, 1, TRIALS, sfreq=100), **changes)


def make_run(out, study, trials, scores):
    """`scores(job)` gives test hits and validation accuracy, or None for a job that has not ended."""
    plan, directory = make_plan(study, trials), RunDirectory(out)
    labels = np.array([trials.classes.index(label) for label in np.unique(trials.labels)])
    labels = labels[np.unique(trials.labels, return_inverse=True)[1]]
    write_json(out / "run.json", make_manifest(plan, "mijax study <b>"))
    for job in plan.jobs:
        if (outcome := scores(job)) is None:
            continue
        lane_job = make_lane_job(plan, job, labels)
        for validation, test in ((outcome[1], outcome[0] / TRIALS), (0.4, outcome[0] / TRIALS + 0.03)):
            lane_job.progress.position = 1
            lane_job.progress.close_epoch({"val_accuracy": validation, "val_loss": 0.6, "test_accuracy": test})
        probabilities = np.eye(2)[labels[lane_job.test] ^ (np.arange(TRIALS) >= outcome[0])]
        record, folder = records.make_record(plan, job, lane_job, probabilities), directory.checkpoint(job.key)
        folder.mkdir(parents=True)
        write_json(folder / "job.json", record | {"format": 1, "checksums": {}})
        (folder / "predictions.csv").write_text(records.prediction_rows(plan, job, record, probabilities))
