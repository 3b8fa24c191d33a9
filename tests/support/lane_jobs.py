"""Jobs for the engine alone, with a network small enough to compile many times."""

import copy

import numpy as np
from flax import nnx

from mijax.engine.batches import Batches
from mijax.engine.blueprint import Architecture, Blueprint, Table
from mijax.engine.lane_job import Course, LaneJob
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


def make_jobs(count=11):
    """They differ in features, steps per epoch, learning rate and epochs."""
    jobs = []
    for n in range(count):
        batches = Batches([np.arange(20), np.arange(20, 44 + n)], 4, entropy=n)
        rows = (np.arange(60, 80), np.arange(80, 100))
        jobs.append(
            LaneJob(
                str(n), str(n // 4), batches, LABELS, *rows, Course(0.01 / (1 + n % 2), epochs=2 + n % 3, patience=9)
            )
        )
    return jobs


class ListSupply:
    def __init__(self, jobs, pause_at=None):
        self.jobs, self.pause_at, self.paused, self.results = list(jobs), pause_at, [], {}

    def take(self):
        return self.jobs.pop(0) if self.jobs else None

    def features(self, job):
        noise = np.random.default_rng(int(job.features)).standard_normal((100, *TINY.table.shape), np.float32)
        return noise + 0.5 * LABELS[:, None, None, None].astype(np.float32)

    def given_weights(self, job):
        return {}

    def advanced(self, job):
        return self.pause_at is None or job.step < self.pause_at

    def save(self, job, state):
        job.state = copy.deepcopy(state)

    def hand_back(self, job):
        self.paused.append(job)

    def finish(self, job, state, probabilities):
        self.results[job.name] = (job, state, probabilities)
