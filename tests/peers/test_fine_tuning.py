"""Fine-tuning against timm's ResNet-18 in PyTorch, from the same weights and on the same batches.

Opt-in: `MIJAX_TEST_DATA=FOLDER pytest -s tests/peers/test_fine_tuning.py`.
"""

import numpy as np
import pytest
from fine_tuning_job import METHOD, JobInLane
from studies import table, train

import mijax
from mijax.engine.trainer import score
from mijax.planning.plan import make_plan

pytest.importorskip("timm")
from timm_resnet import TimmResNet


@pytest.fixture(scope="module")
def three_subjects(real_data):
    return mijax.load(real_data / "bciiv2b-epochs").select(["B04", "B08", "B09"], ["4"])


@pytest.mark.parametrize("conv", ["native", "lax"])
def test_the_first_losses_and_the_validation_after_them_are_pytorchs(conv, three_subjects):
    plan = make_plan(mijax.Study(methods=[METHOD], epochs=1), three_subjects.take(np.arange(0, 360, 3)))
    ours = JobInLane(plan, plan.jobs[0], conv)
    job = ours.for_peer(ours.images())
    theirs, batches, rows = TimmResNet(job), job["batches"][0, :6], job["validation"]
    losses = ours.steps(batches), theirs.steps(batches)
    ours.lanes.renew_statistics({0: batches})
    theirs.renew_statistics(batches)
    validation = score(ours.lanes.probabilities("weights", {0: rows})[0], job["labels"][rows])[0]
    expected = -theirs.merit("validation")[1]
    print(f"{conv}: losses {np.round(losses, 5)}; validation loss {validation:.5f} and {expected:.5f}")
    # Adam's first steps go by the gradient's sign, so rounding sends the weights of tiny gradients either way.
    np.testing.assert_allclose(losses[0][0], losses[1][0], atol=1e-4)
    np.testing.assert_allclose([*losses[0], validation], [*losses[1], expected], atol=3e-3)


@pytest.mark.timeout(3600)
def test_a_short_study_scores_as_in_pytorch(three_subjects, tmp_path):
    study = mijax.Study(methods=[METHOD], epochs=2, seeds=[0, 1, 2])
    ours = table(train(study, three_subjects, tmp_path, "B04"), "results").sort_values("seed").accuracy.to_numpy()
    plan = make_plan(study, three_subjects)
    lanes = [JobInLane(plan, job) for job in plan.jobs if job.fold.subject == "B04"]
    images = lanes[0].images()
    theirs = np.array([TimmResNet(lane.for_peer(images)).test_merit()[0] for lane in lanes])
    print(f"Test accuracy by seed: mijax {ours.round(3)}, PyTorch {theirs.round(3)}")
    assert theirs.mean() > 0.6  # Two networks that learn nothing would agree too.
    assert abs(ours.mean() - theirs.mean()) <= np.ptp(theirs)
