"""Compiles a job's programs for a GPU that is not there, with XLA's CUDA compiler. Nothing runs.

It needs the packages of the `compile-cuda` extra.
"""

import os
import re
from dataclasses import dataclass

import jax
import numpy as np
from jax.experimental import topologies

import mijax
from mijax.engine.arithmetic import product_flops
from mijax.engine.blueprint import Layout
from mijax.engine.compiling import options_for
from mijax.engine.lanes import GROUPS, MODEL, Lanes
from mijax.planning.plan import make_plan

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912
  reserved_shared_memory_per_block: 1024 max_blocks_per_multiprocessor: 32
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 42298834944
  cuda_compute_capability { major: 8 } name: "NVIDIA A100-SXM4-40GB"
  driver_version: "13.0.0" runtime_version: "12.8.0" compile_time_toolkit_version: "12.8.0" dnn_version: "9.10.0"
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 minor: 10 patch: 0 } runtime_version { major: 12 minor: 8 }
"""


@dataclass
class Program:
    text: str
    memory: object

    @property
    def bytes(self):
        m = self.memory
        return m.argument_size_in_bytes + m.output_size_in_bytes - m.alias_size_in_bytes + m.temp_size_in_bytes

    @property
    def calls(self):
        return set(re.findall(r'custom_call_target="([^"]+)"', self.text))

    @property
    def grouped_convolutions(self):
        return len(re.findall(r"(?:feature|batch)_group_count=\d+", self.text))


@dataclass
class Compiled:
    train: Program | None
    evaluate: Program
    state_bytes: int
    flops_per_trial: float

    @property
    def bytes(self):
        """The state stays on the device while a job is evaluated."""
        memory = self.evaluate.memory
        table_and_state = self.train.memory.argument_size_in_bytes if self.train else memory.argument_size_in_bytes
        return max(self.train.bytes if self.train else 0, table_and_state + memory.temp_size_in_bytes)


def noise(subjects=9, trials=40, channels=3, sfreq=250):
    names, count = ["C3", "Cz", "C4", *(f"E{n}" for n in range(channels - 3))], subjects * trials
    signals = 10 * np.random.default_rng(0).standard_normal((count, channels, 4 * sfreq), np.float32)
    labels, people = np.resize(["left", "right"], count), np.repeat(np.arange(subjects), trials)
    return mijax.Trials(signals=signals, labels=labels, subjects=people, sfreq=sfreq, channels=names)


def first_job(method, channels=3, **settings):
    return make_plan(mijax.Study(methods=[method], protocol="loso", **settings), noise(channels=channels)).jobs[0]


def device(description=A100):
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.devices("cpu")
    return topologies.get_topology_desc("absent", "cuda", target_config=description, topology="1x1x1").devices[0]


def executable(lower, triton=False, optimised=True):
    """Under mijax's own options, but for autotuning, which needs a card. No check needs `optimised` machine code."""
    options = options_for("gpu") | {"xla_gpu_autotune_level": 0}
    options |= {} if optimised else {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
    with jax.default_matmul_precision("highest"):
        return lower().compile(options | ({"xla_gpu_enable_triton_gemm": True} if triton else {}))


def compiled(job, conv, width, triton=False, count_flops=False, cells=1, description=A100, optimised=False):
    layout = Layout(1, width, conv, cells, scanned=True)
    lanes = Lanes(job.blueprint, layout, cached=False, devices=[device(description)])
    learner, shapes = lanes.learner, lanes.placement.shapes()
    one = {group: {name: jax.ShapeDtypeStruct(*x) for name, x in own.items()} for group, own in shapes.items()}
    rows, work = np.zeros((width, lanes.evaluation_batch), np.int32), lanes.blank_work()

    def program(name, groups, inputs):
        found = executable(lambda: lanes.lowered(name, {0: dict.fromkeys(groups)}, inputs), triton, optimised)
        return Program(found.as_text(), found.memory_analysis())

    state_bytes = width * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(one))
    if job.blueprint.architecture.solve:
        return Compiled(None, program("evaluate", MODEL, rows), state_bytes, 0)
    if count_flops:  # Starting a job is no part of a step.
        del work["fresh"]
    step = count_flops and jax.make_jaxpr(learner.train)(lanes.table_shape, one, jax.tree.map(lambda x: x[0], work))
    flops = product_flops(step.jaxpr) / job.blueprint.batch if step else 0
    return Compiled(program("train", GROUPS, work), program("evaluate", MODEL, rows), state_bytes, flops)
