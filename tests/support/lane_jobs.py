"""Jobs for the engine alone, with a network small enough to compile many times."""

import copy
import functools

import numpy as np
from flax import nnx

from mijax.engine.batches import Batches
from mijax.engine.blueprint import Architecture, Blueprint, Table
from mijax.engine.lane_job import Course, LaneJob
from mijax.engine.monitor import Monitor, Verdict
from mijax.engine.trainer import Trainer
from mijax.models.layers import ConvBlock, Dense, Dropout
from mijax.ops.noise import derive, seed_of


class Tiny(nnx.Module):
    def __init__(self, shape, classes, rngs):
        seed = seed_of(rngs.params())
        self.conv, self.dropout = ConvBlock(4, 4, seed, max_norm=0.5, pool=(2, 2)), Dropout(0.3)
        self.head = Dense(8, classes, derive(seed, 1))

    def __call__(self, x):
        return self.head(nnx.tanh(self.conv(x.transpose(0, 2, 3, 1), self.dropout)).reshape(len(x), 8))


TINY = Blueprint(Architecture("tiny", Tiny), Table(100, (4, 2, 4)), classes=2, batch=8, epoch_steps=9)
LABELS = np.arange(100) % 2


def features(number):
    noise = np.random.default_rng(number).standard_normal((100, *TINY.table.shape), np.float32)
    return noise + 0.5 * LABELS[:, None, None, None].astype(np.float32)


def make_jobs(count=11):
    """They differ in features, steps per epoch, learning rate and epochs."""
    jobs = []
    for n in range(count):
        batches, rows = Batches([np.arange(20), np.arange(20, 44 + n)], 4, n), (np.arange(60, 80), np.arange(80, 100))
        table, course = functools.partial(features, n // 4), Course(0.01 / (1 + n % 2), epochs=2 + n % 3, patience=9)
        jobs.append(LaneJob(str(n), str(n // 4), table, batches, LABELS, *rows, course))
    return jobs


class Recorder(Monitor):
    """Runs jobs through lanes, and keeps what they leave. It resumes those that an `earlier` one has paused."""

    def __init__(self, pause_at=None, earlier=None):
        self.pause_at, self.saved, self.left = pause_at, earlier.saved if earlier else {}, []

    def run(self, lanes, jobs):
        self.results = {job.name: (job, *rest) for job, *rest in Trainer(lanes, self).run(iter(jobs))}
        return self

    def resume(self, job):
        return self.saved.get(job.name)

    def advanced(self, job):
        return Verdict.GO_ON if self.pause_at is None or job.step < self.pause_at else Verdict.PAUSE

    def save(self, job, state):
        self.saved[job.name] = copy.deepcopy((job.progress, state))

    def paused(self, job):
        self.left.append(job)

    def used(self, usage):
        self.usage = usage
