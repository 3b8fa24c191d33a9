"""A worker's side of a study: `fit` with a monitor that talks to the parent, and a loop that stores the outcomes."""

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Sequence
from multiprocessing.connection import Connection

import jax
import numpy as np

from mijax.engine.autotune import Tuner, out_of_memory
from mijax.engine.backend import start_backend
from mijax.engine.blueprint import Layout
from mijax.engine.compiling import tally, time_less_compiling
from mijax.engine.layouts import even_width
from mijax.machine import core_count, memory_limit
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.planning import costs
from mijax.planning.choosing.permutations import Relabelling
from mijax.planning.jobs import Job, Scoring
from mijax.planning.plan import Plan
from mijax.planning.units import useful_width
from mijax.running import messages
from mijax.running.feeders import Feeders
from mijax.running.processes import run_on
from mijax.running.run_monitor import RunMonitor
from mijax.running.storing import Store
from mijax.storage.checkpoint import read_arrays, write_scoring
from mijax.storage.records import prediction_rows, scoring_record
from mijax.timekeeping import clock
from mijax.training.fit import compiled_ahead, fit
from mijax.training.scoring import score

KEPT_FEATURES_SHARE = 0.25  # A host's workers keep features for later rounds in this share of the memory limit.
SWITCH_SECONDS = 2e-4  # A thread that traces a model must make way soon for one that feeds the device.


def unit_layout(widest: Layout, devices: int, jobs: int, cells: int) -> Layout:
    """The layout for a unit of `jobs` jobs, which between them have `cells` different features."""
    width = even_width(-(-jobs // devices), widest.width)
    # Jobs arrive cell by cell, so few cells are in training at once, however many the grid has.
    cells = min(cells, width * devices, 2 + width * devices * cells // jobs)
    return dataclasses.replace(widest, devices=devices, width=width, cells=cells)


class Worker:
    def __init__(self, parent: messages.Parent, plan: Plan, store: Store, assignment: messages.Assignment) -> None:
        self.parent, self.plan, self.store, self.directory = parent, plan, store, store.directory
        self._hardware, self._compute = assignment.hardware, assignment.compute
        room = KEPT_FEATURES_SHARE * memory_limit() / self._hardware.workers if plan.contests else 0
        self._monitor, self._relabelling = RunMonitor(parent, store, plan, room), Relabelling(plan)
        self._memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or math.inf
        self._feeders = Feeders(core_count() // self._hardware.workers, self._memory / costs.MEMORY_MARGIN)
        stated = self._compute.lane_width, self._compute.conv
        self._tuner = Tuner(*stated, self._monitor.notice, self._feeders.wait_for_all)
        self._programs: dict[str, Programs] = {}
        self._latest: dict[Job, Fitted] = {}

    def run(self) -> None:
        while True:
            self._train_on_a_core() if self._hardware.kind == "cores" else self._feed_the_accelerator()
            while keys := self.parent.next_scorings():
                with clock.doing("scoring"):
                    self._score([self.plan.scoring(key) for key in keys], self._compute.conv)
            self.store.writes.drain()
            if not self.parent.wait():
                return

    def _train_on_a_core(self) -> None:
        widest = Layout(1, self._compute.lane_width or 1, self._compute.conv or "winograd")
        while offer := self.parent.next_unit([]):
            self._train(offer, unit_layout(widest, 1, offer.jobs, len(offer.examples)))

    def _feed_the_accelerator(self) -> None:
        while (offer := self.parent.next_unit(self._feeders.units)) or self._feeders.units:
            if offer:
                self._feeders.feed(offer.examples[0], functools.partial(self._feed, offer, self._layout(offer)))
            else:
                self._feeders.wait_for_one()

    def _layout(self, offer: messages.UnitOffer) -> Layout:
        job, devices = self.plan.job(offer.examples[0]), self._hardware.devices // self._hardware.workers
        fitting = functools.partial(costs.fitting_lanes, job.blueprint, job.size, free_bytes=self._memory)
        limited = self._memory < math.inf
        widest = self._tuner.layout(job.blueprint, offer.most_lanes, fitting if limited else None, offer.seconds)
        width = self._compute.lane_width or min(widest.width, useful_width(job, -(-offer.jobs // devices)))
        return unit_layout(dataclasses.replace(widest, width=width), devices, offer.jobs, len(offer.examples))

    def _feed(self, offer: messages.UnitOffer, layout: Layout) -> None:
        jobs, programs = list(map(self.plan.job, offer.examples)), []
        try:
            programs.append(compiled_ahead(jobs, layout))
        except Exception as error:
            if not out_of_memory(error):  # If it is, `fit` meets that again and narrows the lanes.
                raise
        with self._feeders.turn(costs.accelerator_bytes(jobs[0].blueprint, jobs[0].size, layout.conv, layout.width)):
            self._train(offer, layout)

    def _train(self, offer: messages.UnitOffer, layout: Layout) -> None:
        keys = iter(functools.partial(self.parent.next_job, offer.examples[0]), None)
        for outcome in fit(self.plan.trials, map(self._relabelling.job, keys), layout, self._monitor):
            self.store.finish(outcome)

    def _score(self, scorings: Sequence[Scoring], conv: str | None) -> None:
        """They are all of one parent and one fold. If the parent failed, they fail too."""
        parent, trials = scorings[0].parent, self.plan.scored_trials
        record, folder = self.directory.verified_record(parent.key), self.directory.checkpoint(parent.key)
        if (done := record["state"] == "done") and parent not in self._latest:
            fitted = Fitted.stored(parent.method, parent.cell, record, read_arrays(folder, record))
            self._latest = {parent: fitted}
            if parent.model_key not in self._programs:
                self._programs[parent.model_key] = Programs(fitted, conv == "native", parent.model_key)
        started = time_less_compiling()
        for scoring, probabilities in (
            score(self._latest[parent], self._programs[parent.model_key], trials, scorings)
            if done
            else ((scoring, None) for scoring in scorings)
        ):
            sound = probabilities if probabilities is not None and np.isfinite(probabilities).all() else None
            own = scoring_record(self.plan, scoring, record, sound, time_less_compiling() - started)
            predictions = prediction_rows(trials, scoring.fold.test, own, sound)
            write_scoring(self.directory.checkpoint(scoring.key), own, folder, predictions)
            self.parent.finished(scoring.key)
            started = time_less_compiling()


def main(link: Connection) -> None:
    assignment: messages.Assignment = link.recv()
    start_backend()  # This starts XLA while the process is still pinned.
    if assignment.free_cores:
        run_on(assignment.free_cores)
    if assignment.hardware.kind != "cores":
        sys.setswitchinterval(SWITCH_SECONDS)
    plan, parent = messages.map_plan(assignment.plan_file, assignment.extents), messages.OverLink(link)
    before, programs = clock.read(), tally.programs
    with contextlib.closing(Store(parent, plan, assignment)) as store:
        Worker(parent, plan, store, assignment).run()
    parent.done(dict(clock.read() - before), tally.programs - programs)
