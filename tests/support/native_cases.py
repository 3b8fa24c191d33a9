"""Seeded blocks of random shape and sparsity. As a script it runs them all natively, built with the given flags."""

import functools
import platform
import shutil
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from image_cases import IMAGE_CASES
from map_cases import MAP_CASES

from mijax.ops.block import conv_block, dense_of_block
from mijax.ops.maps import fast
from mijax.ops.native import calls
from mijax.ops.noise import Noise
from mijax.ops.tuning import Tuning, tuned

# A width that the processor lacks is emulated by the compiler, which then remarks on the calling convention.
STRICT = ["-Wall", "-Wextra", "-Werror", "-Wno-psabi"]
BUILDS = {f"lanes{lanes}": [f"-DMIJAX_LANES={lanes}"] for lanes in (4, 8, 16)}
if platform.machine() == "x86_64":
    BUILDS["lanes4"].append("-march=x86-64")
BUILDS["clang"] = []


@functools.cache
def registered(prefix, flags, part):
    calls.register(part, prefix, flags)
    return prefix


def use_build(monkeypatch, name, flags):
    monkeypatch.setattr(calls, "registered", functools.partial(registered, name, tuple(flags)))


def use_strict_build(monkeypatch, name):
    if name == "clang":
        compiler = shutil.which("clang++-14") or shutil.which("clang++") or pytest.skip("Clang is not installed")
        monkeypatch.setenv("CXX", compiler)
    use_build(monkeypatch, name, STRICT + BUILDS[name])


@dataclass(frozen=True)
class Case:
    images: int
    height: int
    width: int
    inputs: int
    outputs: int
    pool: tuple[int, int]
    rate: float = 0.0
    density: float = 0.4

    def arrays(self):
        """x, kernel, bias and dy."""
        rng = np.random.default_rng([self.images, self.height, self.width, self.inputs, self.outputs])
        shape = (self.images, self.height, self.width, self.inputs)
        x = rng.standard_normal(shape, "f4") * (rng.random(shape) < self.density)
        kernel = rng.standard_normal((3, 3, self.inputs, self.outputs), "f4") / self.inputs**0.5
        pooled = (max(self.height // self.pool[0], 1), max(self.width // self.pool[1], 1))
        dy = rng.standard_normal((self.images, *pooled, self.outputs), "f4")
        return x, kernel, rng.standard_normal(self.outputs, "f4"), dy * (rng.random(dy.shape) < 0.8)

    def program(self, conv):
        """(x, kernel, bias, dy) → y and the three gradients."""

        def run(x, kernel, bias, dy):
            noise = Noise(self.rate, np.uint32(2**32 - 5)) if self.rate else None
            with tuned(Tuning(conv)):
                y, pull_back = jax.vjp(lambda *arrays: conv_block(*arrays, self.pool, noise), x, kernel, bias)
            return y, *pull_back(dy)

        return jax.jit(run)


def random_case(seed):
    rng = np.random.default_rng(seed)
    sides = map(int, (rng.integers(1, 8), *rng.integers(1, 15, 2), *rng.choice([32, 32, 64, 96, 160], 2)))
    pool = [(1, 1), (2, 2), (2, 2), (1, 2), (2, 1)][seed % 5]
    return Case(*sides, pool, float(rng.choice([0, 0.4])), float(rng.choice([0.03, 0.3, 1])))


CASES = [
    Case(3, 23, 27, 1, 32, (1, 1), density=1),  # a first layer
    Case(2, 1, 1, 1, 64, (1, 1), density=1),
    Case(5, 23, 27, 32, 32, (2, 2), 0.2),  # Winograd, with smaller tiles along two edges
    Case(1, 4, 4, 32, 32, (2, 2)),
    Case(2, 9, 301, 32, 32, (2, 2), 0.2),  # rows wider than a band
    Case(32, 5, 6, 128, 128, (2, 2), 0.4, 0.2),  # several groups of images
    Case(2, 40, 17, 32, 64, (1, 1), 0.2),  # several bands to an image
    Case(3, 5, 1, 64, 64, (2, 2), 0.4),
    Case(3, 1, 7, 64, 32, (2, 2)),
    Case(2, 1, 1, 32, 32, (2, 2), 0.4),
    Case(2, 6, 5, 32, 64, (1, 1), density=0),
    Case(3, 6, 21, 32, 32, (2, 2), 0.2),  # This and the next three are layers of a short window's network.
    Case(3, 3, 10, 32, 64, (1, 1)),
    Case(3, 1, 5, 64, 128, (1, 1)),
    Case(3, 1, 5, 128, 128, (2, 2), 0.4),
    *(Case(2, height, width, 32, 32, (2, 2)) for height, width in [(2, 2), (3, 3), (3, 2), (2, 5)]),
    *(Case(2, height, width, 32, 32, (1, 1)) for height, width in [(2, 1), (3, 2), (1, 3)]),
    *map(random_case, range(15)),
]
DENSE_CASES = [(32, 384, 256, 0.15), (1, 32, 32, 0.5), (70, 96, 160, 1), (5, 64, 128, 0)]  # rows, in, out, density


def dense_results(case, conv):
    """A dense layer behind a ReLU: its output, and the gradients of the ReLU's input and of the kernel."""
    (rows, inputs, outputs, density), rng = case, np.random.default_rng(case[:3])
    x, kernel, dy = (rng.standard_normal(shape, "f4") for shape in [(rows, inputs), (inputs, outputs), (rows, outputs)])
    x = np.where(rng.random(x.shape) < density, np.abs(x), -np.abs(x))
    with tuned(Tuning(conv)):
        y, pull_back = jax.vjp(lambda x, kernel: dense_of_block(jax.nn.relu(x), kernel), x, kernel)
    return y, *pull_back(dy)


def update_arrays(shape):
    """A kernel with norms on both sides of 3, its mean squares and its gradient."""
    rng = np.random.default_rng(shape)
    kernel, gradient = rng.standard_normal((2, *shape), "f4")
    return kernel * np.float32(3 / shape[0] ** 0.5), rng.random(shape, "f4"), gradient * (rng.random(shape) < 0.7)


UPDATE_SHAPES = [(3, 3, 1, 32), (3, 3, 64, 96), (70, 256), (1, 544)]

if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    calls.registered = functools.partial(registered, "flagged", tuple(sys.argv[1:]))
    results = [case.program("native")(*case.arrays()) for case in CASES]
    results += [calls.rmsprop_max_norm(*update_arrays(shape), 0.01, 0.9, 1e-7, 3) for shape in UPDATE_SHAPES]
    results += [dense_results(case, "native") for case in DENSE_CASES]
    fast.CACHED_VALUES = 5000  # Some of the fronts then keep what they have filtered, and some do not.
    results += [case.results("native") for case in (*MAP_CASES, *IMAGE_CASES)]
    print(sum(all(np.isfinite(x).all() for x in arrays) for arrays in results), "finite")
