"""Any NNX model trains, or is refused with the cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from studies import builder, table, train

import mijax
from mijax import layers
from mijax.engine.network import Network
from mijax.methods import METHODS
from mijax.planning.plan import make_plan

TRIALS = mijax.simulate(2, 1, 40, interval=(0, 4), depth=0.95)
STUDY = mijax.Study(methods=["own"], segments=["0-1"], epochs=40, patience=40, learning_rates=[0.05])


class Block(nnx.Module):
    def __init__(self, rngs):
        self.dense, self.dropout = nnx.Linear(3, 3, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, x):
        return x + 0.1 * self.dropout(nnx.gelu(self.dense(x)))


class Scanned(nnx.Module):
    def __init__(self, rngs):
        self.blocks = nnx.split_rngs(splits=3)(nnx.vmap(lambda own: Block(own), in_axes=0, out_axes=0))(rngs)

    def __call__(self, x):
        return nnx.scan(lambda x, block: block(x), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)(x, self.blocks)


class Numbers(nnx.Module):
    def __init__(self, rngs):
        self.gain, self.offset = nnx.Param(1.0), nnx.Param(0)

    def __call__(self, x):
        return x * self.gain + self.offset


class Transformed(Block):
    def __call__(self, x):
        return nnx.jit(nnx.remat(Block.__call__))(self, x)


class Recurrent(nnx.Module):
    def __init__(self, rngs):
        self.rnn = nnx.RNN(nnx.GRUCell(3, 3, rngs=rngs))

    def __call__(self, x):
        return x + self.rnn(jnp.stack([x, x], 1))[:, -1]


MIDDLES = {
    "scan": Scanned,
    "numbers": Numbers,
    "transforms": Transformed,
    "rnn": Recurrent,
    "weight norm": lambda rngs: nnx.WeightNorm(nnx.Linear(3, 3, rngs=rngs), rngs=rngs),
    "spectral norm": lambda rngs: nnx.SpectralNorm(nnx.Linear(3, 3, rngs=rngs), rngs=rngs),
    "lora": lambda rngs: nnx.LoRA(3, 2, 3, base_module=nnx.Linear(3, 3, rngs=rngs), rngs=rngs),
}


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setitem(METHODS, "own", None)

    def registered(middle=Block, end=lambda logits: logits):
        class Model(nnx.Module):
            def __init__(self, shape, classes, rngs):
                self.middle, self.head = middle(rngs), nnx.Linear(3, classes, rngs=rngs)

            def __call__(self, x):
                return end(self.head(self.middle(jnp.log((x * x).mean(-1) + 1e-6))))

        mijax.register_model("own", Model, like="shallow")

    return registered


@pytest.mark.parametrize("name", MIDDLES)
def test_it_learns_and_its_checkpoint_predicts_the_same(name, register, quick_compiling, tmp_path):
    register(MIDDLES[name])
    rows = table(train(STUDY, TRIALS, tmp_path, "sim01"))
    assert -np.log(np.where(rows.label == "left", rows.p_left, rows.p_right)).mean() < 0.4
    found = mijax.load_checkpoint(tmp_path / rows.checkpoint[0]).predict(TRIALS.signals[0])
    assert found[0] == pytest.approx(rows.p_left[0], abs=1e-3)


@pytest.mark.parametrize(
    ("end", "cause"),
    [
        (lambda x: (x, x), "returns a tuple"),
        (lambda x: {"logits": x}, "returns a dict"),
        (jnp.squeeze, "squeeze"),
        (lambda x: x + 0 * (x[1:] @ jnp.ones(2)).max(), "single trial"),
        (lambda x: jax.lax.while_loop(lambda x: jnp.abs(x).max() > 9, lambda x: x / 2, x), "gradient"),
    ],
)
def test_it_is_refused_with_the_cause(end, cause, register):
    register(end=end)
    with pytest.raises(mijax.InputError, match=cause):
        make_plan(STUDY, TRIALS)


def test_billions_of_weights_are_refused_before_any_is_made(register):
    register(lambda rngs: nnx.Sequential(*(nnx.Linear(*x, rngs=rngs) for x in ((3, 2**17), (2**17,) * 2, (2**17, 3)))))
    huge = mijax.Study(
        methods=["eeg-tcnet"], batch_sizes=[4], model={"tcn_filters": 4096, "tcn_taps": 64, "tcn_blocks": 8}
    )
    for study in (STUDY, huge):
        with pytest.raises(mijax.InputError, match=r"would need .* GB"):
            make_plan(study, TRIALS)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("shallow", {"filters": 512, "taps": 512}),
        ("eegnet", {"filters": 256, "depth": 64}),
        ("eeg-tcnet", {"tcn_filters": 2048, "tcn_taps": 64, "tcn_blocks": 3}),
        ("atcnet", {"filters": 256, "depth": 16, "tcn_taps": 32, "tcn_blocks": 1}),
        ("conformer", {"filters": 500, "layers": 2}),
        ("tcformer", {"group_size": 256, "tcn_taps": 64, "tcn_blocks": 1, "layers": 1}),
    ],
)
def test_the_plan_counts_a_large_networks_weights(name, options):
    model = METHODS[name].model
    size = model.size((3, 1000), {option: x.default for option, x in model.options.items()} | options)
    weights = sum(map(math.prod, Network(builder(name, **options), (3, 1000), 2).shapes.values()))
    assert size.parameters == pytest.approx(weights, rel=0.3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda rngs: layers.Dropout(1.0), "rate"),
        (lambda rngs: layers.Activation("elu", pool=0), "pool"),
        (lambda rngs: layers.BatchNorm(4, momentum=9), "momentum"),
        (lambda rngs: layers.BatchNorm(4, epsilon=-1), "epsilon"),
        (lambda rngs: layers.Conv(2, 2, 3, dilation=0, rngs=rngs), "dilation"),
        (lambda rngs: layers.Conv(2, 2, 2.5, rngs=rngs), "taps"),
        (lambda rngs: layers.Conv(2, 2, padding=(-1, 0), rngs=rngs), "padding"),
        (lambda rngs: layers.LayerNorm(10, groups=4), "groups"),
        (lambda rngs: layers.Attention(8, 0, rngs=rngs), "heads"),
        (lambda rngs: layers.Readout(0, 2, rngs=rngs), "inputs"),
        (lambda rngs: layers.ShallowFront(3, stride=0, rngs=rngs), "stride"),
        (lambda rngs: layers.EegNetFront(3, depth=0, rngs=rngs), "depth"),
        (lambda rngs: layers.ImageConv(1, 4, dropout=-0.1, rngs=rngs), "rate"),
    ],
)
def test_a_layer_refuses_absurd_arguments(make, cause):
    with pytest.raises(ValueError, match=cause):
        make(nnx.Rngs(0))
