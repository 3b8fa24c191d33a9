"""A job of `stockwell-resnet18` in a lane, and the same job as plain arrays for the peer.

As a script, it times the lane's steps on one job's file.
"""

import peer_job

args = peer_job.arguments() if __name__ == "__main__" else None

import jax  # noqa: E402
import numpy as np  # noqa: E402

import mijax  # noqa: E402
from mijax.engine.blueprint import Layout  # noqa: E402
from mijax.engine.extraction import in_chunks  # noqa: E402
from mijax.engine.lanes import Lanes  # noqa: E402
from mijax.engine.monitor import Monitor  # noqa: E402
from mijax.features.images import resize  # noqa: E402
from mijax.methods.imagenet.stockwell import stacked  # noqa: E402
from mijax.planning.plan import make_plan  # noqa: E402
from mijax.training.fit import Fitting  # noqa: E402
from mijax.training.inputs import feature_table  # noqa: E402

METHOD = "stockwell-resnet18"


class JobInLane:
    def __init__(self, plan, job, conv="native"):
        job.method.fetch()
        self.job, self.features = job, feature_table(plan.trials, job)
        self.lane_job = Fitting(plan.trials, Monitor()).lane_job(job)
        self.lanes = Lanes(job.blueprint, Layout(conv=conv))
        self.lanes.set_features(0, self.features)
        state = self.lanes.fresh_state(0, self.lane_job.training, self.lane_job.key)
        self.head = np.array(state["weights"]["head/kernel"])
        self.lanes.write(0, state | {"weights": state["weights"] | job.method.given_weights(job.cell, job.problem)})

    def steps(self, batches):
        """Returns each step's loss."""
        work, course, losses = self.lanes.blank_work(), self.lane_job.course, []
        work["count"][0], work["rate"][0], work["head_factor"][0] = 1, course.rate, course.head_factor
        for rows in batches:
            work["rows"][0, 0], work["labels"][0, 0] = rows, self.lane_job.labels[rows]
            losses.append(self.lanes.train(work)[0, 0, 0])
        return losses

    def images(self):
        render = jax.jit(lambda x: resize(stacked(self.job.blueprint.table.render(x)), 224, 224))
        return in_chunks(render, self.features, 8)

    def for_peer(self, images):
        own = self.lane_job
        batches = np.stack([own.batches.epoch(number) for number in range(own.course.epochs)])
        rows = {"batches": batches, "validation": own.validation, "test": own.test}
        return {"images": images, "labels": own.labels, "head": self.head, **rows}


def timed_job():
    """Its epoch has ten steps. The speed of a step does not depend on what the trials hold."""
    plan = make_plan(mijax.Study(methods=[METHOD], epochs=1), mijax.simulate(2, 1, 88))
    return JobInLane(plan, plan.jobs[0])


if args:
    lane, batches = timed_job(), np.load(args.files[0])["batches"]
    peer_job.time_training(lambda batches: peer_job.seconds_of(lambda: lane.steps(batches[0])), batches)
