"""Which worker trains what, on which layout and within which limits."""

import functools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

import mijax
from mijax import machine, timekeeping
from mijax.engine.blueprint import Layout
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.planning.units import useful_width
from mijax.running import hardware, worker
from mijax.running.background import Background
from mijax.running.feeders import Feeders
from mijax.running.hardware import Hardware, environments, hardware_warnings
from mijax.running.hosts import Hosts, find_hosts, launch_warnings, own_share
from mijax.running.scheduler import Scheduler
from mijax.settings.compute import Compute


def take_next(scheduler, number):
    unit = scheduler.next_unit(number)
    return scheduler.take(number, unit[0].blueprint) if unit else None


def test_nine_jobs_on_two_workers_last_four_and_a_half():
    jobs, done = make_plan(mijax.Study(), mijax.simulate(subjects=9, sessions=1, trials=20)).jobs, {}
    scheduler, running, ticks = Scheduler(jobs, 2, True, lambda job: job.cost - done.get(job, 0) * job.step_cost), {}, 0
    while running := {n: job for n in (0, 1) if (job := running.get(n) or take_next(scheduler, n))}:
        ticks += 1
        for number, job in list(running.items()):
            done[job] = done.get(job, 0) + 1
            if done[job] < job.steps and scheduler.should_give_way(job):
                scheduler.put_back(number, running.pop(number))
            elif done[job] == job.steps:
                del running[number]
    assert all(done[job] == job.steps for job in jobs)
    assert ticks / jobs[0].steps == pytest.approx(4.5, abs=0.06)


def test_workers_start_on_different_shapes_and_one_takes_over_from_a_stalled_one(trials):
    jobs = make_plan(open_study("time-segments").study, trials).jobs
    scheduler = Scheduler(jobs, 2, False, lambda job: job.cost)
    stalled, taken = take_next(scheduler, 0), list(iter(lambda: take_next(scheduler, 1), None))
    assert stalled.blueprint != taken[0].blueprint
    assert sorted(job.key for job in [stalled, *taken]) == sorted(job.key for job in jobs)


def test_one_shape_is_divided_among_the_devices():
    jobs = make_plan(mijax.Study(), mijax.simulate(subjects=9, sessions=1, trials=20)).jobs
    scheduler = Scheduler(jobs, 4, False, lambda job: job.cost)
    assert sorted(len(scheduler.next_unit(number)) for number in range(4)) == [2, 2, 2, 3]


def test_lanes_fit_the_unit_and_features_on_a_device_do_not_grow_with_the_grid():
    assert worker.unit_layout(Layout(1, 64), 1, 109, 1) == Layout(1, 55)
    assert {worker.unit_layout(Layout(1, 16), 8, 109 * cells, cells).cells for cells in (10, 100, 1000)} == {3}


def test_a_workers_feeders_get_different_shapes_and_steal_none_while_it_has_jobs(trials):
    jobs = make_plan(open_study("time-segments").study, trials).jobs
    scheduler, held = Scheduler(jobs, 2, False, lambda job: job.cost), []
    others = scheduler.units(1)
    while unit := scheduler.next_unit(0, held):
        held.append(unit[0].blueprint)
    assert held == [unit[0].blueprint for unit in scheduler.units(0)] and held[1:] and scheduler.units(1) == others
    assert scheduler.take(0, held[-1]).blueprint == held[-1]


def test_jobs_that_stop_early_get_fewer_lanes_so_that_others_can_refill_them(trials):
    stopping, whole, small = (
        make_plan(mijax.Study(methods=[name], epochs=epochs), trials).jobs[0]
        for name, epochs in (("tfoc", 200), ("tfoc", 20), ("bandpower-cnn", 200))
    )
    assert useful_width(whole, 36) == 36 and 4 < useful_width(stopping, 36) < 30
    assert useful_width(stopping, 36) < useful_width(small, 36)  # A small network gains more from each lane.


def test_feeders_take_turns_within_the_devices_memory_and_a_failure_surfaces():
    feeders, on_device, seen = Feeders(8, memory=10), [], []

    def work(needed):
        with feeders.turn(needed):
            on_device.append(needed)
            time.sleep(0.02)
            seen.append(list(on_device))
            on_device.remove(needed)

    for number, needed in enumerate([1, 1, 1, 1, 6, 6, 50, 1, 1]):
        feeders.feed(str(number), functools.partial(work, needed))
    feeders.wait_for_all()
    assert len(seen) == 9 and all(len(x) <= 3 and (sum(x) <= 10 or x == [50]) for x in seen)
    feeders.feed("failing", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        feeders.wait_for_all()


def test_time_counts_once_and_for_the_training_where_other_work_hides_behind_it(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(timekeeping.time, "perf_counter", lambda: now[0])
    clock = timekeeping.Clock()

    def spend(seconds, kind):
        with clock.doing(kind):
            now[0] += seconds

    with clock.doing("training"), ThreadPoolExecutor(1) as other:
        spend(1, "compiling")
        other.submit(spend, 2, "compiling").result()
    now[0] += 4
    assert clock.read() == {"compiling": 1, "training": 2, "waiting": 4}


def test_writes_go_on_in_order_behind_the_caller_and_their_failure_surfaces():
    writes, may_write, written = Background(3), threading.Event(), []
    for number in range(3):
        writes.submit("job", lambda number=number: may_write.wait(60) and written.append(number), 1)
    writes.submit("job", lambda: 1 / 0, 1)
    assert not written
    may_write.set()
    with pytest.raises(ZeroDivisionError):
        writes.drain()
    assert written == [0, 1, 2]


SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_JOB_NUM_NODES": "4"}


@pytest.mark.parametrize(
    ("environment", "flags", "hosts", "warned"),
    [
        (SRUN, {}, Hosts(4, 3), False),
        (SRUN | {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "5"}, {}, Hosts(8, 5), False),
        (SRUN | {"OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0"}, {}, Hosts(1, 0), False),
        (SRUN, {"shard": "4/4"}, Hosts(1, 0), False),
        (SRUN, {"hosts": 1}, Hosts(1, 0), False),
        ({}, {"hosts": 3, "rank": 2, "coordinator": "first:1234"}, Hosts(3, 2), False),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_JOB_NUM_NODES": "4"}, {}, Hosts(1, 0), True),  # no srun
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_JOB_NUM_NODES": "1"}, {}, Hosts(1, 0), False),
    ],
)
def test_launchers_are_recognised(environment, flags, hosts, warned, monkeypatch):
    monkeypatch.setattr(os, "environ", environment)
    assert (find_hosts(Compute(**flags)), bool(launch_warnings(Compute(**flags)))) == (hosts, warned)


def test_hosts_divide_a_shard_further(trials):
    jobs = make_plan(open_study("time-segments").study, trials).jobs
    halves = [own_share(jobs, Compute(shard="2/3", hosts=2, rank=rank)).jobs for rank in (0, 1)]
    assert all(halves) and set(halves[0]) ^ set(halves[1]) == set(own_share(jobs, Compute(shard="2/3")).jobs)


def visible(found):
    return [environment["CUDA_VISIBLE_DEVICES"] for environment in environments(found)]


def test_each_gpu_that_was_granted_gets_a_worker(monkeypatch):
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "5,GPU-1f2e,7"})
    assert visible(Hardware("gpu", 2)) == ["5", "GPU-1f2e"]
    monkeypatch.setattr(os, "environ", {})
    assert visible(Hardware("gpu", 2)) == ["0", "1"]
    assert environments(Hardware("tpu", 8)) == [{}]


@pytest.mark.parametrize(
    ("environment", "listed", "warned"),
    [
        ({}, b"GPU 0: NVIDIA A100", True),
        ({"CUDA_VISIBLE_DEVICES": "1"}, b"", True),
        ({"CUDA_VISIBLE_DEVICES": ""}, b"GPU 0: NVIDIA A100", False),
        ({"JAX_PLATFORMS": "cpu"}, b"GPU 0: NVIDIA A100", False),
        ({}, b"No devices were found", False),
    ],
)
def test_an_nvidia_gpu_without_the_plugin_earns_a_warning(environment, listed, warned, monkeypatch):
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(hardware, "has_plugin", lambda: False)
    monkeypatch.setattr(hardware.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=listed))
    assert ["jax[cuda12]" in text for text in hardware_warnings(Hardware("cores", 2))] == [True] * warned
    assert not hardware_warnings(Hardware("gpu", 1))


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/memory.max": "1000000", "job/step/memory.max": "max"}),
        (
            "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job\n0::/",
            {
                "memory/slurm/job/memory.limit_in_bytes": "1000000",
                "memory/slurm/job/step/memory.limit_in_bytes": "9223372036854771712",
                "cpu/slurm/job/cpu.cfs_quota_us": "250000",
                "cpu/slurm/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["v2", "v1"],
)
def test_a_control_group_limits_cores_and_memory(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "allowed_cores", lambda: list(range(64)))
    assert (machine.core_count(), machine.memory_bytes.__wrapped__()) == (3, 1_000_000)


@pytest.mark.parametrize(
    ("listed", "remedy"),
    [
        (b"580.65.06, 8.0\n", "cuda13]'."),
        (b"580.65.06, 9.0\n580.65.06, 7.0\n", "driver, 580: pip install 'jax[cuda12]'."),
        (b"535.104.05, 8.0\n", "driver, 535: pip install 'jax[cuda12]'."),
        (b"470.82.01, 8.0\n", "this has 470 and 8.0."),
        (b"", "from 580 on, or else 'jax[cuda12]'."),
    ],
)
def test_the_warning_names_the_plugin_that_fits_the_driver(listed, remedy, monkeypatch):
    monkeypatch.setattr(hardware.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=listed))
    assert hardware.cuda_remedy().endswith(remedy)


def test_each_slice_of_a_divided_gpu_gets_a_worker(monkeypatch):
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "MIG-a,MIG-b,MIG-c"})
    monkeypatch.setattr(hardware, "has_plugin", lambda: True)
    monkeypatch.setattr(hardware, "started", lambda *_: nullcontext([SimpleNamespace(receive=lambda: ("gpu", 1))]))
    assert visible(hardware.find_hardware(None)) == [f"MIG-{x}" for x in "abc"]


@pytest.mark.parametrize(("pty", "terminal", "count"), [(True, True, 1), (True, False, 4), (False, True, 4)])
def test_the_shell_of_an_interactive_srun_does_the_whole_study(pty, terminal, count, monkeypatch):
    variables = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"} | ({"SLURM_PTY_PORT": "4000"} if pty else {})
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr("mijax.running.hosts._has_terminal", lambda: terminal)
    assert find_hosts(Compute()).count == count
