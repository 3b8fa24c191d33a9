"""Jobs on labels that are permuted within sessions."""

import copy
import dataclasses
import functools

import numpy as np

from mijax.keys import key_of
from mijax.planning.folds import Fold, Usable, make_folds
from mijax.planning.jobs import PERMUTED, Job
from mijax.planning.plan import Plan
from mijax.settings.sweeps import Affects
from mijax.trials.trials import Trials


def permuted_key(key: str, permutation: int) -> str:
    """Permutation 0 is the true labels."""
    return f"{key}{PERMUTED}{permutation}" if permutation else key


def standing_for(job: Job, permutation: int) -> Job:
    """All that scheduling needs to know of the job under a permutation. Only its worker works the split out."""
    if not permutation:
        return job
    job.features, job.step_cost  # noqa: B018  # Once they are cached, the copies need not compute them.
    vars(other := copy.copy(job))["key"] = permuted_key(job.key, permutation)
    return other


def permuted_order(trials: Trials, permutation: int) -> np.ndarray:
    """For each trial, the one whose label it gets. The trials of a recording of one class are relabelled together."""
    rng, order = np.random.default_rng([permutation, 1]), np.arange(len(trials))
    for rows in trials.session_rows().values():
        blocks = np.where(trials.blocks[rows] >= 0, trials.blocks[rows], -1 - rows)
        _, firsts, members = np.unique(blocks, return_index=True, return_inverse=True)
        order[rows] = rng.permutation(rows[firsts])[members]
    return order


class Relabelling:
    """Gives a plan's jobs by their keys, those of its permutations too."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._codes = plan, plan.trials.codes()
        self._usable: dict[str, Usable] = {}
        # The jobs of one permutation follow each other.
        self._order = functools.lru_cache(4)(functools.partial(permuted_order, plan.trials))
        self._folds = functools.lru_cache(4)(self._folds_within_subjects)

    def job(self, key: str) -> Job:
        """Whatever was stratified by the true labels is stratified anew by the permuted ones."""
        job, permutation = self._plan.job(key), int(key.partition(PERMUTED)[2] or 0)
        if not permutation:
            return job
        fold, labels = job.fold, self._codes[self._order(permutation)]
        if fold.within:
            if (name := key_of(job.cell.deciding(Affects.FOLDS))) not in self._usable:
                self._usable[name] = Usable.of(job.cell, self._plan.trials)
            fold = self._folds(permutation, job.cell.protocol, self._usable[name])[fold.name]
        split = fold.split(labels, job.seed, *job.cell.amounts)
        return dataclasses.replace(job, key=key, fold=fold, split=split, labels=labels, audit=False)

    def _folds_within_subjects(self, permutation: int, protocol: str, usable: Usable) -> dict[str, Fold]:
        trials = self._plan.trials
        relabelled = dataclasses.replace(trials, labels=trials.labels[self._order(permutation)])
        return {fold.name: fold for fold in make_folds(relabelled, self._plan.study, protocol, usable)}
