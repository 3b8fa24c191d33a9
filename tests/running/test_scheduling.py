"""Which worker trains what, on which layout and within which limits."""

import os

import pytest

import mijax
from mijax import machine
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.running import worker
from mijax.running.hardware import Hardware
from mijax.running.hosts import Hosts, find_hosts
from mijax.running.scheduler import Scheduler
from mijax.settings.compute import Compute
from mijax.storage.directory import RunDirectory


def test_nine_jobs_on_two_workers_last_four_and_a_half():
    jobs = make_plan(mijax.Study(), mijax.simulate(subjects=9, sessions=1, trials=20)).jobs
    scheduler, done, running, ticks = Scheduler(jobs, 2, True, {}), {}, {}, 0
    while running := {n: job for n in (0, 1) if (job := running.get(n) or scheduler.take(n))}:
        ticks += 1
        for number, job in list(running.items()):
            done[job] = done.get(job, 0) + 1
            scheduler.advance(job, done[job])
            if done[job] < job.steps and scheduler.should_give_way(job):
                scheduler.put_back(running.pop(number))
            elif done[job] == job.steps:
                del running[number]
    assert all(done[job] == job.steps for job in jobs)
    assert ticks / jobs[0].steps == pytest.approx(4.5, abs=0.06)


def test_workers_start_on_different_shapes(trials):
    scheduler = Scheduler(make_plan(open_study("time-segments").study, trials).jobs, 2, True, {})
    assert scheduler.take(0).blueprint != scheduler.take(1).blueprint


def test_features_on_a_device_do_not_grow_with_the_grid(trials):
    job, compute = make_plan(mijax.Study(), trials).jobs[0], Compute(lane_width=16, conv="lax")
    cells = {
        worker.pick_layout(job, 109 * cells, cells, Hardware("gpu", 8), compute).cells for cells in (10, 100, 1000)
    }
    assert cells == {3}


def test_running_out_of_memory_halves_the_width_and_loses_no_job(trials, tmp_path, monkeypatch):
    plan, widths, trained = make_plan(mijax.Study(), trials), [], []
    waiting = [job.key for job in plan.jobs]

    def ask(request, *arguments):
        key = waiting.pop() if request in ("next", "more") and waiting else None
        return (key, 3, 1) if key and request == "next" else key

    def run(trainer):
        widths.append(trainer.lanes.layout.width)
        names = [task.name for task in iter(trainer.supply.take, None)]
        if widths[-1] > 2:
            raise worker.jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        trained.extend(names)
        trainer.supply.held.clear()

    monkeypatch.setattr(worker.Trainer, "run", run)
    worker.train_all(
        worker.JobSupply(ask, plan, RunDirectory(tmp_path)),
        Hardware("simulated", 2),
        Compute(lane_width=8, conv="winograd"),
    )
    assert widths == [8, 4, 2] and sorted(trained) == sorted(job.key for job in plan.jobs)


@pytest.mark.parametrize(
    ("environment", "hosts"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}, Hosts(4, 3)),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, Hosts(2, 1)),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, Hosts(1, 0)),  # a batch script, not srun
    ],
)
def test_launchers_are_recognised(environment, hosts, monkeypatch):
    monkeypatch.setattr(os, "environ", environment)
    assert find_hosts(Compute()) == hosts


def test_a_containers_quota_limits_cores_and_memory(tmp_path, monkeypatch):
    (tmp_path / "cpu.max").write_text("250000 100000")
    (tmp_path / "memory.max").write_text("1000000")
    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "allowed_cores", lambda: list(range(64)))
    assert (machine.core_count(), machine.memory_bytes.__wrapped__()) == (3, 1_000_000)
