"""A user's own features and loss, and label smoothing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from studies import SMALL, checkpoint_of, command, outcomes, table, train

import mijax
from mijax.engine.step import Learner
from mijax.methods import METHODS
from mijax.planning.plan import make_plan
from mijax.settings.cell import Cell

STUDY = mijax.Study(methods=["mine"], segments=["1-2"], epochs=6, learning_rates=[0.1], batch_sizes=[16])
FLOOR = 1e-3


class Line(nnx.Module):
    def __init__(self, shape, classes, rngs):
        self.head = nnx.Linear(int(np.prod(shape)), classes, rngs=rngs)

    def __call__(self, x):
        return self.head(x.reshape(len(x), -1))


def log_power(segments, sfreq):
    spectra = jnp.abs(jnp.fft.rfft(segments)) ** 2
    hz = np.fft.rfftfreq(segments.shape[-1], 1 / sfreq)
    power = jnp.log(spectra[..., (hz >= 8) & (hz <= 30)].mean(-1) + FLOOR)
    return power - power.mean(1, keepdims=True)


cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def register(**parts):
    mijax.register_model("mine", Line, **{"like": "shallow", "features": log_power} | parts)


@pytest.fixture(autouse=True)
def unregistered():
    yield
    METHODS.pop("mine", None)


def test_own_features_train_predict_and_are_held_to_the_checkpoint(trials, tmp_path, monkeypatch):
    register()
    train(STUDY, trials, tmp_path, "sim01")
    path, person = checkpoint_of(tmp_path, "mine"), trials.select(["sim01"])
    results = table(tmp_path, "results")
    assert results.accuracy[0] > 0.85 and results.band.isna().all()
    np.testing.assert_allclose(mijax.load_checkpoint(path).predict(person)[:, 0], table(tmp_path).p_left, atol=1e-4)
    assert command("inspect", path, "--data", "simulator", "--out", tmp_path / "uses.png") == 0
    for edited in (lambda x, sfreq: 1.01 * log_power(x, sfreq), lambda x, sfreq: log_power(x, sfreq)[:, ::-1], None):
        register(features=edited)
        with pytest.raises(mijax.InputError, match="trained with another model"):
            mijax.load_checkpoint(path)


def test_editing_either_part_renews_the_jobs(trials, monkeypatch):
    def job(**parts):
        register(**parts)
        job = make_plan(STUDY, trials).jobs[0]
        return job.key, job.method.feature_key(job.cell, job.problem), job.blueprint

    first = job()
    assert job(features=lambda x, sfreq: log_power(x, sfreq)) == first
    losses = [job(loss=loss) for loss in (cross_entropy, lambda x, y: cross_entropy(x, y) ** 2)]
    assert len({x[0] for x in [first, *losses]}) == len({x[2] for x in [first, *losses]}) == 3
    monkeypatch.setitem(globals(), "FLOOR", 1.0)
    for changed in (job(), job(sfreq=100)):
        assert changed[0] != first[0] and changed[1] != first[1]


def test_the_loss_is_what_training_minimises(trials):
    register(loss=lambda logits, labels: cross_entropy(logits, 1 - labels).mean())
    (outcome,) = outcomes(STUDY, trials, "sim01")
    assert (outcome.probabilities.argmax(1) == trials.codes()[outcome.job.split.test]).mean() < 0.2


@pytest.mark.parametrize("weighs_classes", [False, True])
@pytest.mark.parametrize("loss", [None, cross_entropy, lambda x, y: cross_entropy(x, y).mean()])
def test_smoothing_and_class_weights_hold_for_any_loss(loss, weighs_classes, trials):
    blueprint = make_plan(dataclasses.replace(SMALL, methods=["tfoc"], label_smoothing=[0.2]), trials).jobs[0].blueprint
    learner = object.__new__(Learner)
    learner.learning = dataclasses.replace(blueprint.learning, weighs_classes=weighs_classes)
    learner.blueprint = dataclasses.replace(
        blueprint, architecture=dataclasses.replace(blueprint.architecture, loss=loss)
    )
    logits, labels = np.random.default_rng(0).standard_normal((5, 3), np.float32), np.array([0, 2, 1, 1, 0])
    shares = np.array([1, 2, 3, 3, 1]) if weighs_classes else 1
    expected = -((0.8 * np.eye(3)[labels] + 0.2 / 3) * (logits - np.log(np.exp(logits).sum(1, keepdims=True)))).sum(1)
    found = jax.jit(learner._trial_losses)(logits, labels)
    assert (shares * found).mean() == pytest.approx((shares * expected).mean(), rel=1e-5)


def test_label_smoothing_is_swept_and_its_default_keeps_the_released_jobs(trials):
    study = mijax.Study(methods=["compact", "tfoc", "bandpower-lda"], segments=["0-2"])
    usual = {job.key: job.cell for job in make_plan(study, trials).jobs}
    swept = make_plan(dataclasses.replace(study, label_smoothing=[0, 0.1]), trials).jobs
    kept = {(job.cell.method, job.cell.label_smoothing) for job in swept if job.key in usual}
    assert kept == {("compact", 0.1), ("tfoc", 0), ("bandpower-lda", None)} and len(swept) == 15
    assert all(job.blueprint.learning.label_smoothing == (job.cell.label_smoothing or 0) for job in swept)
    assert all(Cell.from_json(job.cell.to_json()) == job.cell for job in swept)
    assert not any("label_smoothing" in cell.to_json() for cell in usual.values())


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"features": lambda x: x - x.mean(0)}, "let one trial change another's"),
        ({"features": lambda x: np.asarray(x).var(2)}, "must be pure JAX"),
        ({"features": lambda x: jnp.fft.rfft(x)}, "of the type complex64"),
        ({"features": lambda x: (x, x)}, "of the type tuple"),
        ({"features": lambda x: x.var(2).T}, "an axis of trials first"),
        ({"features": lambda x: x.var(2).squeeze()}, "an axis of trials first"),
        ({"features": jnp.log}, "not finite"),
        ({"features": "power"}, "must be a function"),
        ({"loss": optax.softmax_cross_entropy}, "each trial's class as a number"),
        ({"loss": lambda logits, labels: logits}, "one value for each"),
        ({"loss": lambda logits, labels: logits.argmax(1) != labels}, "has no gradient"),
    ],
)
def test_a_part_that_would_fail_or_leak_is_refused_before_training(parts, cause, trials):
    with pytest.raises(mijax.InputError, match=cause):
        register(**parts)
        make_plan(STUDY, trials)
