"""The division of work among tasks and workers."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from studies import command

import mijax
from mijax.planning import costs
from mijax.planning.plan import make_plan
from mijax.planning.units import divide, even_width, lane_slots, units_of
from mijax.reading.formats.npz import export
from mijax.running.forecast import forecast
from mijax.settings.compute import Compute


@dataclass(eq=False)
class MadeUpJob:
    blueprint: int
    cost: float
    job = property(lambda self: self)


def made_up(counts, costs):
    return [MadeUpJob(shape, costs[shape]) for shape, count in enumerate(counts) for _ in range(count)]


@pytest.mark.parametrize("seed", range(200))
def test_any_division_is_whole_even_and_cuts_few_shapes(seed):
    rng = np.random.default_rng(seed)
    shapes, parts = rng.integers(1, 30), rng.integers(1, 40)
    jobs = made_up(rng.integers(1, rng.choice([3, 20, 200]), shapes), rng.lognormal(0, rng.choice([0, 0.5, 3]), shapes))
    shares = divide(jobs, parts)
    assert len(shares) == parts and sorted(id(job) for own in shares for job in own) == sorted(map(id, jobs))
    assert sum(map(bool, shares)) == min(parts, len(jobs))
    loads = [sum(job.cost for job in share) for share in shares]
    assert max(loads) <= 1.3 * np.mean(loads) + 2 * max(job.cost for job in jobs)
    assert sum(len(units_of(share)) for share in shares) < shapes + parts


def test_a_shape_is_cut_only_to_keep_a_device_busy():
    def sizes(counts, parts):
        return sorted([len(unit) for unit in units_of(share)] for share in divide(made_up(counts, [1] * 9), parts))

    assert sizes([9, 9, 9, 9], 2) == [[9, 9], [9, 9]]
    assert sizes([9], 4) == [[2], [2], [2], [3]]
    assert sizes([10, 10, 10], 2) == [[10, 5], [10, 5]]


def test_a_lane_width_is_an_upper_limit():
    assert (even_width(109, 64), lane_slots(109, 64), even_width(3, 64), lane_slots(5, 1)) == (55, 110, 3, 5)


def test_the_full_grid_of_109_subjects_fills_32_gpus(tmp_path, capsys):
    export(mijax.simulate(subjects=109, sessions=1, trials=20, sfreq=160), tmp_path / "trials.npz")
    flags = ["--data", tmp_path / "trials.npz", "--out", tmp_path / "run", "--lane-width", 64, "--dry-run", "--json"]
    for tasks, gpus in [(32, 1), (4, 8)]:
        assert command("study", "full-grid", *flags, "--slurm", f"tasks={tasks}", f"gpus={gpus}") == 0
        planned = json.loads(capsys.readouterr().out)
        total = {name: sum(task[name] for task in planned["tasks"]) for name in planned["tasks"][0]}
        assert (len(planned["tasks"]), total["jobs"], total["workers"]) == (tasks, 81 * 109, 32)
        assert 0.8 * total["lanes"] <= total["jobs"] <= total["lanes"]
        assert total["shapes"] <= total["programs"] <= 2 * planned["shapes"]
    assert not (tmp_path / "run").exists()


def test_the_dry_run_states_a_gpus_memory_and_the_tuner_is_told_what_fits(trials, tmp_path):
    plan = make_plan(mijax.Study(seeds=list(range(10))), trials)
    job, needed = plan.jobs[0], forecast(plan, tmp_path, Compute(slurm="gpus=1")).accelerator_bytes
    assert needed == costs.accelerator_bytes(job.blueprint, job.size, "patches", 30)
    room = {conv: costs.fitting_lanes(job.blueprint, job.size, conv, 1.51 * needed) for conv in ("patches", "lax")}
    assert room["patches"] == 30 < room["lax"] and costs.fitting_lanes(job.blueprint, job.size, "lax", 1) == 1
