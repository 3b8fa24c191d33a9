"""What is computed once for all jobs of a cell: its features, and the weights that its jobs start from."""

import functools
from collections.abc import Iterator

import numpy as np

from mijax.engine.monitor import Monitor
from mijax.keys import key_of
from mijax.methods.programs import feature_extractor
from mijax.methods.recipe import Weights
from mijax.planning.jobs import Job
from mijax.trials.mirroring import mirror_images
from mijax.trials.trials import Trials

PART_TRIALS = 64  # So many trials at a time pass through frozen layers.


def _feature_blocks(trials: Trials, job: Job) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows of the table and their features. The row of a mirror image is `len(trials)` after its trial's."""
    trials, extract = trials.with_set(job.cell.channel_set), feature_extractor(job.method, job.cell, job.problem)
    for rows, segments in job.cell.preparation(trials.sfreq, trials.channels).blocks(trials):
        yield rows, extract(segments)
        if job.cell.mirror != "off":
            yield rows + len(trials), extract(mirror_images(segments, trials.channels))


def _empty_table(job: Job) -> np.ndarray:
    return np.zeros((job.blueprint.table.rows, *job.blueprint.table.shape), np.float32)


def feature_table(trials: Trials, job: Job) -> np.ndarray:
    table = _empty_table(job)
    for rows, features in _feature_blocks(trials, job):
        table[rows] = features
    return table


def frozen_outputs(trials: Trials, job: Job, frozen: Weights, monitor: Monitor) -> np.ndarray:
    """They depend on no fold, seed or label, so workers divide the parts by each taking whichever is free."""
    table, passed, complete = _empty_table(job), 0, True
    name = key_of([job.method.revision, job.features, trials.eog_digest() if job.cell.eog == "regress" else None])
    embedder = functools.cache(lambda: job.method.frozen_pass(job.cell, job.problem, frozen))

    def embedded(features: np.ndarray) -> np.ndarray:
        monitor.preparing(f"computing backbone features ({min(passed / len(table), 0.99):.0%})")
        return embedder()(features)

    for wait in (False, True):
        for rows, features in _feature_blocks(trials, job):
            for part in (slice(start, start + PART_TRIALS) for start in range(0, len(rows), PART_TRIALS)):
                compute = functools.partial(embedded, features[part])
                if (outputs := monitor.shared(f"{name}-{rows[part][0]}", compute, wait)) is None:
                    complete = False
                else:
                    table[rows[part]] = outputs
                passed += len(rows[part])
        if complete:
            break
    return table
