"""The real programs of every kind of network under XLA's CUDA compiler, for an A100."""

import importlib.util
import re
import sys

import absent_gpu
import plain_flax
import pytest
from flax import nnx

import mijax
from mijax import layers
from mijax.planning import costs

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        sys.version_info < (3, 12) or not importlib.util.find_spec("jax_cuda12_plugin"),
        reason="needs Python 3.12 or newer and the compile-cuda extra",
    ),
]
RANDOM = {"weights": "random"}
WAVEFORM_NETWORKS = ("eegnet", "shallow", "eeg-tcnet", "atcnet", "conformer", "tcformer")
PLAIN = {
    "plain-shallow": (plain_flax.Shallow, "shallow"),
    "plain-eegnet": (plain_flax.EegNet, "eegnet"),
    "plain-deep": (plain_flax.Deep, "shallow"),
    "plain-vgg": (plain_flax.Vgg, "tfoc"),
}
# The cases of many lanes have other sizes than those of one, so that no estimate passes by fitting a single shape.
CASES = [
    *((name, "patches", 1, {}) for name in (*WAVEFORM_NETWORKS, "compact", "bandpower-cnn", "layered")),
    *((name, "patches", 16, {"channels": 21, "segments": ["0-2"]}) for name in WAVEFORM_NETWORKS),
    *((name, "patches", 16, {"channels": 21}) for name in ("compact", "bandpower-cnn", "layered")),
    ("tfoc", "lax", 1, {}),
    ("tfoc", "lax", 32, {"segments": ["0-1"]}),
    ("tfoc", "winograd", 32, {"channels": 8}),
    ("tfoc", "patches", 1, {"precision": "bf16"}),
    ("tfoc", "patches", 32, {"windows": [64], "augment": ["recombine+noise+shift"]}),
    ("tfoc-image", "patches", 8, {}),
    ("stft-resnet18", "lax", 1, RANDOM),
    ("stockwell-squeezenet", "patches", 4, RANDOM),
    ("stockwell-alexnet", "patches", 16, RANDOM | {"freeze": True}),
    ("bandpower-lda", "patches", 1, {}),
    ("plain-shallow", "patches", 1, {}),
    *((name, "patches", 16, {"channels": 21}) for name in PLAIN),
]


class Layered(nnx.Module):
    def __init__(self, shape, classes, rngs):
        self.front = layers.EegNetFront(shape[0], 8, taps=50, pool=10, dropout=0.25, rngs=rngs)
        self.head = layers.Readout(16 * (shape[1] // 10), classes, rngs=rngs)

    def __call__(self, x):
        return self.head(self.front(x))


@pytest.fixture(scope="module", autouse=True)
def registered():
    for name, (model, like) in (PLAIN | {"layered": (Layered, "shallow")}).items():
        mijax.register_model(name, model, like=like)


def check(job, conv, width, **options):
    programs = absent_gpu.compiled(job, conv, width, **options)
    for program in filter(None, (programs.train, programs.evaluate)):
        assert all(call.startswith(("__cublas", "__cudnn")) for call in program.calls), program.calls
        assert not re.search(r" (infeed|outfeed|send|recv|all-reduce|all-gather)\(", program.text)
    if programs.train:
        assert programs.state_bytes <= programs.train.memory.output_size_in_bytes < 1.1 * programs.state_bytes + 1e5
        assert '"known_trip_count"' in programs.train.text and " conditional(" not in programs.train.text
        assert bool(programs.train.grouped_convolutions) == (conv == "lax" and width > 1)
    share = programs.bytes / costs.accelerator_bytes(job.blueprint, job.size, conv, width)
    print(f"The programs take {share:.2f} times the estimate.")
    assert 0.5 < share < costs.MEMORY_MARGIN


@pytest.mark.parametrize(("method", "conv", "width", "settings"), CASES, ids=[f"{m}-{c}-{w}" for m, c, w, _ in CASES])
def test_programs_stay_on_the_device_and_take_the_predicted_memory(method, conv, width, settings):
    check(absent_gpu.first_job(method, **settings), conv, width)


def test_so_do_those_whose_products_are_tritons():
    """NVIDIA's compiler takes minutes for Triton's kernels unless it may optimise them."""
    check(absent_gpu.first_job("tfoc", segments=["0-1"]), "patches", 16, triton=True, optimised=True)
