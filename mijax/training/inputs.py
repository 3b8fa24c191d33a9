"""What is computed once for all jobs of a cell: its features, and the weights that its jobs start from."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from mijax.engine.monitor import Monitor
from mijax.keys import key_of
from mijax.methods.programs import feature_extractor
from mijax.methods.recipe import Weights
from mijax.planning.jobs import Job
from mijax.trials.mirroring import mirror_images
from mijax.trials.trials import Trials

PART_TRIALS = 64  # So many trials at a time pass through frozen layers.


class _BusyError(Exception):
    """Another worker is making the fit that a session needs."""


def _shared_fit(monitor: Monitor, wait: bool, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    if (found := monitor.shared(name, compute, wait)) is None:
        raise _BusyError
    return found


def _prepared_blocks(trials: Trials, job: Job, monitor: Monitor) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows and their segments. Workers divide the slow fits by leaving the sessions for later that another is at."""
    preparation = job.problem.preparation(job.cell)
    trials, slow = trials.pick(preparation.channels), [step for step in preparation.steps if step.fits_once]
    waiting = preparation.parts(trials)
    for wait in (False, True):
        sharing, parts, waiting = preparation.sharing(functools.partial(_shared_fit, monitor, wait)), waiting, []
        for number, (whose, rows) in enumerate(parts):
            for step in slow:
                monitor.preparing(f"fitting {step.title} ({number / len(parts):.0%})")
            try:
                segments, states = sharing.run(sharing.inputs(trials, rows), whose)
            except _BusyError:
                waiting.append((whose, rows))
                continue
            for text in (text for step in slow for text in states[step.name].warnings):
                monitor.notice(f"Warning: In {whose}: {text}")
            yield rows, segments


def _feature_blocks(trials: Trials, job: Job, monitor: Monitor) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows of the table and their features. The row of a mirror image is `len(trials)` after its trial's."""
    extract = feature_extractor(job.method, job.cell, job.problem)
    for rows, segments in _prepared_blocks(trials, job, monitor):
        yield rows, extract(segments)
        if job.cell.mirror != "off":
            yield rows + len(trials), extract(mirror_images(segments, job.problem.channels))


def _empty_table(job: Job) -> np.ndarray:
    return np.zeros((job.blueprint.table.rows, *job.blueprint.table.shape), np.float32)


def feature_table(trials: Trials, job: Job, monitor: Monitor | None = None) -> np.ndarray:
    table = _empty_table(job)
    for rows, features in _feature_blocks(trials, job, monitor or Monitor()):
        table[rows] = features
    return table


def frozen_outputs(trials: Trials, job: Job, frozen: Weights, monitor: Monitor) -> np.ndarray:
    """They depend on no fold, seed or label, so workers divide the parts by each taking whichever is free."""
    table, passed, complete = _empty_table(job), 0, True
    name = key_of([job.method.revision, job.features, job.problem.channels, job.sources])
    embedder = functools.cache(lambda: job.method.frozen_pass(job.cell, job.problem, frozen))

    def embedded(features: np.ndarray) -> np.ndarray:
        monitor.preparing(f"computing backbone features ({min(passed / len(table), 0.99):.0%})")
        return embedder()(features)

    for wait in (False, True):
        for rows, features in _feature_blocks(trials, job, monitor):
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
