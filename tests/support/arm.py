"""Sends every native call to a build for 64-bit ARM, which runs under QEMU."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

from mijax.ops.native import build, calls

COMPILER, EMULATOR = "aarch64-linux-gnu-g++", ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]
XLA_TYPES = {"bool": 1, "int32": 4, "int64": 5, "uint8": 6, "uint32": 8, "float32": 11}


def numbers(*values):
    return np.array(values, np.int64).tobytes()


def encoded(value):
    array = np.asarray(value)
    return numbers(XLA_TYPES[array.dtype.name], array.ndim, *array.shape, array.nbytes) + array.tobytes()


class Arm:
    """`called` has the names of the handlers that have run."""

    def __init__(self, flags):
        self._flags, self._folder, self.called = flags, tempfile.TemporaryDirectory(), set()
        self._program, self._libraries = Path(self._folder.name, "one_call"), {}
        source, headers = Path(__file__).with_name("one_call.cc"), Path(jaxlib.__file__).with_name("include")
        subprocess.run([COMPILER, "-isystem", headers, source, "-o", self._program], check=True)

    def ffi_call(self, target, results, vmap_method, input_output_aliases=None):
        def call(*arrays, **settings):
            run = functools.partial(self._run, target, results, input_output_aliases or {}, settings)
            return jax.pure_callback(run, results, *arrays, vmap_method=vmap_method)

        return call

    def built(self, part):
        if part not in self._libraries:
            (folder := Path(self._folder.name, part)).mkdir()
            self._libraries[part] = build._build(part, [COMPILER], self._flags, folder)
        return part

    def _run(self, target, results, aliases, settings, *arrays):
        (part, _, name), (shapes, structure) = target.partition("_"), jax.tree.flatten(results)
        # A value that the kernel fails to write stays NaN.
        blanks = [np.full(shape.size * 4, 255, np.uint8).view(shape.dtype).reshape(shape.shape) for shape in shapes]
        request = [numbers(len(arrays)), *map(encoded, arrays), numbers(len(blanks)), *map(encoded, blanks)]
        request += [numbers(len(aliases), *sum(aliases.items(), ())), numbers(len(settings))]
        request += [encoded(np.frombuffer(key.encode(), np.uint8)) + encoded(settings[key]) for key in sorted(settings)]
        command = [*EMULATOR, self._program, self._libraries[part], f"mijax_{name}"]
        answer = subprocess.run(command, input=b"".join(request), stdout=subprocess.PIPE, check=True).stdout
        self.called.add(name)
        starts = np.cumsum([0, *(blank.nbytes for blank in blanks)])
        return structure.unflatten(
            np.frombuffer(answer, x.dtype, x.size, start).reshape(x.shape)
            for x, start in zip(blanks, starts, strict=False)
        )


def use_arm(monkeypatch, flags):
    if not (shutil.which(COMPILER) and shutil.which(EMULATOR[0])):
        pytest.skip("needs g++-aarch64-linux-gnu and qemu-user")
    arm = Arm(flags)
    monkeypatch.setattr(build, "FAST", [flag for flag in build.FAST if flag != build.THIS_PROCESSOR])
    monkeypatch.setattr(calls, "registered", arm.built)
    monkeypatch.setattr(jax.ffi, "ffi_call", arm.ffi_call)
    jax.clear_caches()
    return arm
