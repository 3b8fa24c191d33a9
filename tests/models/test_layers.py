"""`mijax.layers` against the same networks in stock Flax, and in a registered model."""

import jax
import numpy as np
import plain_flax
import pytest
from flax import nnx
from studies import command

import mijax
from mijax import layers
from mijax.engine.blueprint import Kernels, Layout
from mijax.engine.lanes import Lanes
from mijax.engine.layouts import lowerings_of
from mijax.methods import METHODS
from mijax.ops.tuning import Tuning, tuned
from mijax.planning.plan import make_plan

pytestmark = pytest.mark.usefixtures("quick_compiling")


def conv(x, kernel, padding="VALID"):
    """Of (batch, channel, time, map), with a kernel (channel, tap, input, output)."""
    groups = x.shape[3] // kernel.shape[2]
    return jax.lax.conv_general_dilated(x, kernel, (1, 1), padding, None, None, ("NHWC", "HWIO", "NHWC"), groups)


def normalised(x, norm):
    mean, variance = (
        (norm.mean[...], norm.var[...]) if norm.use_running_average else (x.mean((0, 1, 2)), x.var((0, 1, 2)))
    )
    norm.remember(mean, variance, x[..., 0].size)
    return (x - mean) / (variance + norm.epsilon) ** 0.5 * norm.scale[...] + norm.bias[...]


def stock_shallow(front, x):
    y = conv(conv(x[..., None], front.temporal[...][None]) + front.temporal_bias[...], front.spatial[...][:, None])
    return nnx.avg_pool(normalised(y, front.norm)[:, 0] ** 2, (front.pool,), (front.stride,)).T


def stock_eegnet(front, x):
    y = normalised(conv(x[..., None], front.temporal[...][None], "SAME"), front.first_norm)
    y, pool = normalised(conv(y, front.spatial[...][:, None]), front.second_norm), front.second_norm.then.pool
    return nnx.avg_pool(nnx.elu(y[:, 0]), (pool,), (pool,)).T


@pytest.mark.parametrize("conv", ["native", "patches"])
@pytest.mark.parametrize("batch", [5, 32])
def test_an_activation_of_none_drops_the_same_values_as_dropout(conv, batch):
    x, dy = np.random.default_rng(batch).normal(size=(2, 3, 7, batch)).astype(np.float32)
    expected, expected_gradient = jax.vjp(layers.Dropout(0.3), x)
    with tuned(Tuning(conv)):
        found, gradient = jax.vjp(layer := layers.Activation("none", dropout=0.3), x)
        layer.eval()
        np.testing.assert_array_equal(layer(x), x)
    assert 0.15 < np.mean(found == 0) < 0.45
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(gradient(dy)[0], expected_gradient(dy)[0], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["shallow", "eegnet"])
def test_a_front_is_its_layers_in_the_papers_order(kind, seed):
    rng = np.random.default_rng(seed)
    channels, filters, taps, pool, stride, batch = rng.integers([1, 1, 2, 2, 1, 2], [6, 7, 20, 13, 9, 20]).tolist()
    if kind == "shallow":
        front, stock = (
            layers.ShallowFront(channels, filters, taps, pool=pool, stride=stride, rngs=nnx.Rngs(0)),
            stock_shallow,
        )
    else:
        front, stock = (
            layers.EegNetFront(channels, filters, taps, depth=seed + 1, pool=pool, rngs=nnx.Rngs(0)),
            stock_eegnet,
        )
    graph, weights, rest = nnx.split(front, nnx.Param, ...)
    weights = jax.tree.map(lambda x: x + 0.3 * rng.standard_normal(x.shape, "f4"), weights)
    x = rng.standard_normal((batch, channels, 70), "f4") + 0.5

    def outcome(function):
        def run(weights, x):
            own = nnx.merge(graph, weights, rest, copy=True)
            trained = function(own, x)
            own.eval()
            return trained, (function(own, x), nnx.state(own, nnx.BatchStat))

        @jax.jit
        def with_gradients(weights, x):
            y, pull_back, others = jax.vjp(run, weights, x, has_aux=True)
            return jax.tree.leaves((y, others, pull_back(jax.numpy.cos(y))))

        with tuned(Tuning("native")):
            return with_gradients(weights, x)

    for found, expected in zip(outcome(lambda own, x: own(x)), outcome(stock), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=3e-4 * max(np.abs(expected).max(), 1))


def test_dropout_can_take_whole_maps():
    y = np.asarray(layers.Dropout(0.25, shared_axes=(1,))(np.ones((50, 7, 40), "f4")))
    assert (y == y[:, :1]).all() and set(y.ravel()) == {0, np.float32(4 / 3)} and abs(y.mean() - 1) < 0.05


def test_maps_in_the_wrong_order_are_named():
    with pytest.raises(ValueError, match=r"Conv takes maps shaped \(8, .*batch\), and was given \(3, 8, 100\)"):
        layers.Conv(8, 4, rngs=nnx.Rngs(0))(np.zeros((3, 8, 100), "f4"))


class Fast(nnx.Module):
    def __init__(self, shape, classes, rngs):
        self.front = layers.ShallowFront(shape[0], 4, 5, pool=10, stride=10, rngs=rngs)
        self.head = layers.Readout(4 * self.front.times(shape[1]), classes, rngs=rngs)

    def __call__(self, x):
        return self.head(self.front(x))


class Stock(nnx.Module):
    def __init__(self, shape, classes, rngs, taps=5):
        self.conv = nnx.Conv(shape[0], classes, (taps,), rngs=rngs)

    def __call__(self, x):
        return self.conv(x.mT).mean(1)


class Half(Stock):
    def __init__(self, shape, classes, rngs):
        self.conv = nnx.Conv(shape[0], classes, (5,), dtype=jax.numpy.bfloat16, rngs=rngs)


class Images(nnx.Module):
    def __init__(self, shape, classes, rngs):
        self.conv, self.head = layers.ImageConv(shape[0], 32, pool=2, rngs=rngs), nnx.Linear(32, classes, rngs=rngs)

    def __call__(self, x):
        return self.head(self.conv(x.transpose(0, 2, 3, 1)).mean((1, 2)))


@pytest.fixture
def register():
    yield lambda *arguments, **keywords: mijax.register_model("own", *arguments, **keywords)
    METHODS.pop("own", None)


@pytest.mark.parametrize(("sfreq", "samples", "top"), [(None, 500, 40), (60, 120, 27), ("recorded", 320, 40)])
def test_a_registered_model_takes_waveforms_at_any_rate(sfreq, samples, top, register):
    register(Fast, like="shallow", sfreq=sfreq)
    (job, _) = make_plan(mijax.Study(methods=["own"], segments=["0-2"]), mijax.simulate(2, 1, 20, sfreq=160)).jobs
    assert (job.blueprint.table.shape, job.cell.band) == ((3, samples), (4, top))
    assert job.blueprint.architecture.kernels == Kernels.NATIVE | Kernels.WAVEFORM_LAYERS


@pytest.mark.parametrize(
    ("keywords", "cause"), [({"sfreq": 100}, "tfoc reads none"), ({"like": "eegnet", "sfreq": 0}, "10")]
)
def test_a_rate_that_cannot_be_used_is_refused(keywords, cause, register):
    with pytest.raises(mijax.InputError, match=cause):
        register(Fast, **keywords)


@pytest.mark.parametrize(
    ("model", "like", "notes"), [(Half, "shallow", 1), (Stock, "shallow", 0), (Fast, "shallow", 0), (Images, "tfoc", 0)]
)
def test_the_dry_run_names_once_the_layers_that_are_left_to_xla(model, like, notes, register, capsys, tmp_path):
    register(model, like=like)
    assert command("study", "demo", "--methods", "own", "--segments", "0-1", "0-2", "--dry-run", "--out", tmp_path) == 0
    said = capsys.readouterr().err
    assert (
        said.count("left to XLA") == said.count("a convolution that is not in float32 (test_layers.py, line") == notes
    )


@pytest.mark.parametrize(
    ("model", "like", "part"),
    [(Stock, "shallow", "maps"), (plain_flax.Vgg, "tfoc", "images")],
    ids=["signals", "spectra"],
)
def test_plain_flax_gets_the_native_code_in_a_loop_and_matrix_products_on_a_gpu(model, like, part, register):
    register(model, like=like)
    blueprint = make_plan(mijax.Study(methods=["own"], batch_sizes=[4]), mijax.simulate(2, 1, 20)).jobs[0].blueprint
    assert blueprint.architecture.kernels.native_part == part
    assert lowerings_of(blueprint.architecture.kernels) == ["patches"]
    assert [Lanes(blueprint, Layout(conv=conv)).steps > 1 for conv in ("native", "lax")] == [True, False]


def test_plain_flax_learns_and_predicts_alike_under_xla_and_the_native_code(register):
    register(plain_flax.EegNet, like="eegnet")
    trials = mijax.simulate(1, 1, 40)
    settings = {"sfreq": trials.sfreq, "segment": (1, 2), "epochs": 3, "batch_size": 16}
    native, xla = (
        mijax.Classifier("own", conv=conv, **settings).fit(trials.signals, trials.labels) for conv in (None, "lax")
    )
    np.testing.assert_allclose([row["loss"] for row in native.history_], [row["loss"] for row in xla.history_], 1e-3)
    np.testing.assert_allclose(native.predict_proba(trials.signals), xla.predict_proba(trials.signals), atol=1e-3)
