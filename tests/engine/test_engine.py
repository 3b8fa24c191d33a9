"""Lanes on simulated devices."""

import dataclasses
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from lane_jobs import LABELS, TINY, Recorder, make_jobs
from studies import builder

import mijax
from mijax.engine import autotune, backend, compiling
from mijax.engine.blueprint import Architecture, Blueprint, Kernels, Layout, Learning, Table
from mijax.engine.lane_job import Course
from mijax.engine.lanes import GROUPS, Lanes
from mijax.engine.network import Restraints
from mijax.engine.optimizers import make_optimizer, max_norm, scheduled_rate
from mijax.engine.trainer import Trainer, score

pytestmark = pytest.mark.usefixtures("quick_compiling")


def run(jobs, layout=None, **options):
    return Recorder(**options).run(Lanes(TINY, layout or Layout()), jobs)


@pytest.fixture(scope="module")
def alone():
    return {job.name: run([job]).results[job.name] for job in make_jobs()}


def assert_like_alone(results, alone, names=None):
    for name in names or alone:
        np.testing.assert_allclose(results[name][2], alone[name][2], atol=1e-4)
        assert results[name][0].progress.best_epoch == alone[name][0].progress.best_epoch


@pytest.mark.parametrize(
    "layout",
    [
        Layout(1, 3, cells=2),
        Layout(2, 2, cells=1, scanned=True),
        Layout(4, 1, cells=2, scanned=True),
        Layout(8, 2, cells=3),
        Layout(1, 4, "lax", 2, scanned=True),
    ],
    ids=str,
)
def test_a_lane_trains_like_the_job_alone(layout, alone):
    assert_like_alone(run(make_jobs(), layout).results, alone)


def test_jobs_stopped_on_one_layout_resume_on_another(alone):
    first = run(make_jobs(), Layout(4, 1, cells=2), pause_at=2)
    assert len(first.left) == 11 and any(job.progress.position for job in first.left)
    assert_like_alone(run(first.left, Layout(1, 3, cells=2), earlier=first).results, alone)


def test_running_ahead_changes_no_bit_of_jobs_that_stop_early_or_are_paused():
    def trained(lead, jobs=None, **options):
        recorder, lanes = Recorder(**options), Lanes(TINY, Layout(1, 3, cells=2, scanned=True))
        trainer, launched, launch = Trainer(lanes, recorder), [], lanes.launch
        trainer._lead, lanes.launch = lead, lambda work: launched.append(work["count"].sum()) or launch(work)
        jobs = jobs or [dataclasses.replace(x, course=Course(0.05, epochs=9, patience=2)) for x in make_jobs(7)]
        recorder.results = {job.name: (job.progress.history, *rest) for job, *rest in trainer.run(iter(jobs))}
        return recorder, sum(launched)

    (waiting, needed), (ahead, launched), (first, _) = trained(0), trained(1), trained(1, pause_at=10)
    assert len({len(history) for history, *_ in waiting.results.values()}) > 2 and launched > needed
    np.testing.assert_equal(ahead.results, waiting.results)
    assert len(first.left) == 7 and all(job.step < 10 + job.batches.steps for job in first.left)
    np.testing.assert_equal(trained(1, first.left, earlier=first)[0].results, waiting.results)


def test_a_shape_takes_two_programs_which_another_thread_can_compile_ahead(monkeypatch):
    monkeypatch.setattr("mijax.cache.cache_folder", lambda: None)
    layout, before = Layout(1, 5, cells=2, scanned=True), compiling.tally.programs
    with ThreadPoolExecutor(1) as other:
        programs = other.submit(Lanes(TINY, layout).compile).result()
    assert compiling.tally.programs - before == len(programs) == 2
    assert len(run(make_jobs(), layout).results) == 11 and compiling.tally.programs - before == 2


def test_a_gpu_keeps_its_autotuning_in_the_cache_and_the_users_flags_prevail(tmp_path, monkeypatch):
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))
    options = compiling.options_for("gpu")
    folder = Path(options.pop(compiling.AUTOTUNING_OPTION))
    assert folder.is_dir() and tmp_path in folder.parents and options == {"xla_gpu_enable_triton_gemm": False}
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=true")
    assert list(compiling.options_for("gpu")) == [compiling.AUTOTUNING_OPTION]


@pytest.mark.parametrize("stated", [None, "true"])
def test_jax_is_started_without_reserving_a_gpu_unless_the_user_wants_that(stated, monkeypatch):
    name, seen = backend.RESERVES_MEMORY, []
    monkeypatch.setattr(os, "environ", {name: stated} if stated else {})
    monkeypatch.setattr(jax, "devices", lambda: seen.append(os.environ[name]))
    backend.start_backend.__wrapped__()
    assert seen == [stated or "false"] and os.environ.get(name) == stated


def test_a_diverging_lane_fails_alone(alone):
    jobs = make_jobs(4)
    jobs[1].course = dataclasses.replace(jobs[1].course, rate=np.inf)
    results = run(jobs, Layout(1, 3, cells=2)).results
    assert results["1"][2] is None
    assert_like_alone(results, alone, "023")


def test_early_stopping_keeps_the_best_weights():
    job = dataclasses.replace(make_jobs()[0], course=Course(0.1, epochs=100, patience=3))
    job.test = job.validation
    _, state, probabilities = run([job]).results["0"]
    history, best = job.progress.history, job.progress.best_epoch
    assert len(history) == best + 3 < 100
    assert history[best - 1]["val_accuracy"] == max(row["val_accuracy"] for row in history)
    assert score(probabilities, LABELS[job.test])[0] == history[best - 1]["val_loss"] != history[-1]["val_loss"]
    assert np.linalg.norm(state["best"]["conv/kernel"], axis=0).max() == pytest.approx(0.5, abs=1e-5)


def test_auditing_selects_nothing(alone):
    job = dataclasses.replace(make_jobs()[2], audit=True)
    np.testing.assert_array_equal(run([job]).results["2"][2], alone["2"][2])
    assert job.progress.history[job.progress.best_epoch - 1]["test_accuracy"] == score(alone["2"][2], LABELS[80:])[1]


def test_a_program_compiles_once_unless_its_cache_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))
    monkeypatch.setitem(compiling.CPU_OPTIONS, "xla_option_that_was_removed", True)
    lowered, x = [], np.ones(3, np.float32)

    def doubled():
        program = compiling.compiled(
            "double", lambda: lowered.append(1) or jax.jit(lambda x: 2 * x).lower(x), jax.devices()[:1]
        )
        return program(x).tolist(), len(lowered)

    assert doubled() == doubled() == ([2, 2, 2], 1)
    next(tmp_path.rglob("*.xla")).write_bytes(b"damaged")
    assert doubled() == ([2, 2, 2], 2)
    (tmp_path / "compiled").chmod(0o777)  # now others could plant code in it
    assert doubled() == ([2, 2, 2], 3)


WITH_BLOCKS = dataclasses.replace(TINY, architecture=dataclasses.replace(TINY.architecture, kernels=Kernels.NATIVE))


@pytest.fixture
def clock(tmp_path, monkeypatch):
    """Takes the trials/s, or the error, of each lowering at each width. It gives the list of what is then measured."""
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))

    def set_speeds(**speeds):
        def measure(_, layout):
            asked.append((layout.conv, layout.width))
            if isinstance(speed := speeds[layout.conv][layout.width], Exception):
                raise speed
            return speed

        asked = []
        monkeypatch.setattr(autotune, "trials_per_second", measure)
        return asked

    return set_speeds


def test_lowerings_are_compared_at_each_width_and_the_choice_holds_for_similar_data_only(clock):
    asked = clock(
        lax={1: 10, 4: 12, 13: 14, 50: 15},
        winograd={1: 5, 4: 20, 13: 40, 50: 45},
        patches={1: 4, 4: 16, 13: 50, 50: 52},
    )
    similar, wide, long = (
        dataclasses.replace(WITH_BLOCKS, table=dataclasses.replace(TINY.table, **change))
        for change in (
            {"shape": TINY.table.shape[::-1]},
            {"shape": (20, *TINY.table.shape)},
            {"rows": 20 * TINY.table.rows},
        )
    )
    for blueprint, measurements in ((WITH_BLOCKS, 9), (similar, 9), (wide, 18), (long, 27)):  # One lane is never tried.
        assert autotune.Tuner(None, None).layout(blueprint, 50) == Layout(1, 13, "patches", scanned=True)
        assert len(asked) == measurements
    assert autotune.Tuner(4, None).layout(WITH_BLOCKS, 50) == Layout(1, 4, "winograd", scanned=True)
    assert autotune.Tuner(3, "winograd").layout(WITH_BLOCKS, 50) == Layout(1, 3, "winograd", scanned=True)


def test_each_lowering_starts_at_a_width_that_fits_and_a_larger_shape_gets_fewer_lanes(clock):
    asked = clock(lax={34: 30, 15: 20}, winograd={20: 50, 15: 40}, patches={7: 25})
    tuner, room = autotune.Tuner(None, None), {"winograd": 20, "lax": 40, "patches": 7}
    assert tuner.layout(WITH_BLOCKS, 100, room.get) == Layout(1, 20, "winograd", scanned=True)
    assert asked == [
        ("patches", 7),
        ("winograd", 20),
        ("lax", 34),
        ("winograd", 15),
        ("lax", 15),
    ]  # 100 jobs fill these.
    assert tuner.layout(WITH_BLOCKS, 100, lambda conv: 9) == Layout(1, 9, "winograd", scanned=True) and len(asked) == 5


@pytest.mark.parametrize(("seconds", "trials"), [(200, 0), (400, 3), (700, 6), (5000, 9)])
def test_tuning_takes_at_most_a_tenth_of_the_study_and_is_not_done_again(seconds, trials, clock, monkeypatch):
    asked = clock(**{conv: {36: 52, 15: 50, 4: 16 + len(conv)} for conv in ("patches", "winograd", "lax")})
    monkeypatch.setattr(autotune.time, "perf_counter", lambda: 10.0 * len(asked))  # A trial takes ten seconds.
    cleared = []
    found = autotune.Tuner(None, None, make_way=lambda: cleared.append(len(asked))).layout(
        WITH_BLOCKS, 72, None, seconds
    )
    assert found == Layout(1, 15 if trials > 3 else 36, "patches", scanned=True)
    assert len(asked) == trials and 10 * trials <= seconds / 10 and cleared == [0] * bool(trials)
    assert autotune.Tuner(None, None).layout(WITH_BLOCKS, 72, None, 2 * seconds) == found and len(asked) == trials
    assert autotune.Tuner(None, None).layout(WITH_BLOCKS, 72).width == 15


def test_stock_convolutions_are_grouped_only_if_that_was_measured_or_asked_for(clock):
    asked = clock(lax={4: 10}, patches={4: 30})
    stock = dataclasses.replace(TINY.architecture, kernels=Kernels.STOCK_CONVOLUTIONS)
    blueprint = dataclasses.replace(TINY, architecture=stock)
    assert autotune.Tuner(4, "lax").layout(blueprint, 4).conv == "lax" and not asked
    assert autotune.Tuner(4, "winograd").layout(blueprint, 4).conv == "patches" and len(asked) == 2


def test_a_layout_that_fails_is_skipped_with_a_note_and_only_all_failing_ends_the_study(clock):
    broken, notes = jax.errors.JaxRuntimeError("INTERNAL: no algorithm\nmore"), []
    clock(
        lax={16: broken, 4: 6, 1: 10},
        winograd={16: KeyError("x"), 4: 9, 1: 3},
        patches={16: MemoryError(), 4: 16, 1: 4},
    )
    assert autotune.Tuner(None, None, notes.append).layout(WITH_BLOCKS, 16) == Layout(1, 4, "patches", scanned=True)
    assert [note.partition(" of 16. ")[2] for note in notes] == [
        "Out of memory",
        "KeyError: 'x'",
        "JaxRuntimeError: INTERNAL: no algorithm",
    ]
    clock(lax={1: broken}, winograd={1: broken}, patches={1: MemoryError()})
    with pytest.raises(mijax.RunError, match=r"none of the layouts.*patches: Out of memory.*no algorithm"):
        autotune.Tuner(None, None).layout(WITH_BLOCKS, 1)


@pytest.mark.parametrize("kind", [ValueError, jax.errors.JaxRuntimeError])
def test_a_passing_lack_of_memory_is_not_remembered(kind, tmp_path, monkeypatch):
    def warmed_up(lanes):
        if lanes.layout.width > fitting:
            raise kind("RESOURCE_EXHAUSTED: Failed to allocate request for 4.00GiB")
        return lambda seconds: lanes.layout.width

    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(autotune, "warmed_up", warmed_up)
    for fitting in (4, 64):
        assert autotune.Tuner(None, "lax").layout(TINY, 128).width == fitting
    assert not autotune.out_of_memory(ValueError("shapes differ"))


@pytest.mark.parametrize(
    ("conv", "precision", "products"),
    [
        ("lax", "f32", "HIGHEST"),
        ("lax", "tf32", "HIGH"),
        ("lax", "bf16", "HIGH"),
        ("winograd", "f32", "HIGHEST"),
        ("patches", "bf16", "HIGH"),
    ],
)
def test_the_tfoc_step_lowers_for_cuda_at_its_precision_without_host_calls(conv, precision, products):
    blueprint = Blueprint(
        Architecture("tfoc", builder("tfoc")), Table(64, (3, 23, 9)), 2, 32, 4, Learning(precision=precision)
    )
    lanes = Lanes(blueprint, Layout(4, 2, conv, scanned=True))
    step, arguments = lanes.jitted("train", {0: dict.fromkeys(GROUPS)}, lanes.blank_work())
    exported = jax.export.export(step, platforms=["cuda"])(*arguments)
    module, traced = exported.mlir_module(), str(step.trace(*arguments).jaxpr)
    assert exported.platforms == ("cuda",) and exported.nr_devices == 4
    assert not re.search("all_reduce|all_gather|all_to_all|collective_|callback|infeed|outfeed", module)
    assert ("stablehlo.convolution" in module) == (conv == "lax")
    assert "scan[" in traced and "while[" not in traced
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    assert len(lines) > 20 and all(re.search(rf"\b{products}\b", line) for line in lines)


def test_usage_counts_the_steps_of_idle_lanes():
    jobs, layout = make_jobs(3), Layout(1, 2, cells=1, scanned=True)  # 2, 3 and 4 epochs of 6, 7 and 7 steps
    usage = run(jobs, layout).usage
    assert (usage.job_steps, usage.lane_steps) == (2 * 6 + 3 * 7 + 4 * 7, 2 * 6 * TINY.epoch_steps)


def test_a_long_epoch_is_cut_into_equal_scans(alone, monkeypatch):
    monkeypatch.setattr("mijax.engine.lanes.LONGEST_SCAN", 4)
    lanes = Lanes(TINY, Layout(1, 2, scanned=True), cached=False)
    assert lanes.steps == 3
    assert_like_alone(Recorder().run(lanes, make_jobs(4)).results, alone, "0123")


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs a GPU or TPU")
def test_the_measured_layout_on_an_accelerator_trains_like_one_lane(alone):
    layout = autotune.Tuner(None, None).layout(TINY, 11)
    assert_like_alone(run(make_jobs(), dataclasses.replace(layout, cells=3)).results, alone)


def test_rmsprop_and_max_norm_are_keras():
    rng, optimizer = np.random.default_rng(0), make_optimizer(Learning(), Restraints({}, {}, {}), 1e-3)
    state, velocity = optimizer.init(weights := {"x": np.zeros(5, np.float32)}), 0
    for gradient in 1e-3 * rng.standard_normal((4, 5), np.float32):
        update, state = optimizer.update({"x": gradient}, state, weights)
        velocity = 0.9 * velocity + 0.1 * gradient**2
        np.testing.assert_allclose(update["x"], -1e-3 * gradient / np.sqrt(velocity + 1e-7), rtol=1e-5)
    np.testing.assert_allclose(max_norm(np.array([[3.0, 0.3], [4.0, 0.4]]), 3), [[1.8, 0.3], [2.4, 0.4]], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("adamw", optax.adamw(0.1, weight_decay=0.3)),
        ("adam", optax.adamw(0.1, eps=1e-7, weight_decay=0.3)),
        ("sgdm", optax.sgd(0.1, momentum=0.9)),
    ],
)
def test_the_chain_is_optaxs_optimizer_with_the_heads_rate_and_a_bound(name, oracle):
    rng, learning = np.random.default_rng(0), Learning(name, decays_weights=name != "sgdm")
    ours = make_optimizer(learning, Restraints({"bounded": 0.5}, {}, {}), 0.1, 0.3, head_factor=10)
    weights = dict(zip(("free", "head/kernel", "bounded"), rng.standard_normal((3, 4, 2), np.float32), strict=True))
    state, oracle_state = ours.init(weights), oracle.init(weights)
    for _ in range(3):
        gradients = {name: rng.standard_normal((4, 2), np.float32) for name in weights}
        updates, state = ours.update(gradients, state, weights)
        expected, oracle_state = oracle.update(gradients, oracle_state, weights)
        np.testing.assert_allclose(updates["free"], expected["free"], rtol=1e-5)
        np.testing.assert_allclose(updates["head/kernel"], 10 * expected["head/kernel"], rtol=1e-5)
        bounded = max_norm(weights["bounded"] + expected["bounded"], 0.5)
        weights = optax.apply_updates(weights, updates)
        np.testing.assert_allclose(weights["bounded"], bounded, atol=1e-6)


def test_the_schedules_courses():
    def course(schedule):
        return [float(scheduled_rate(schedule, 2.0, elapsed)) for elapsed in (0.0, 0.3, 0.5, 1.0)]

    assert course("constant") == course("plateau") == [2] * 4
    warm = [float(scheduled_rate("warm-cosine", 2.0, epoch / 125)) for epoch in (0, 1.5, 3, 64, 125)]
    assert warm == pytest.approx([0, 1, 2, 1, 0], abs=1e-4)
    assert course("cosine") == pytest.approx([2, 1 + np.cos(0.3 * np.pi), 1, 0], abs=1e-5)
    assert course("one-cycle") == pytest.approx([2 / 25, 2, 1 + np.cos(np.pi * 2 / 7), 0], abs=1e-4)


def test_each_lane_has_its_own_weight_decay():
    jobs = [dataclasses.replace(make_jobs(1)[0], name=str(x), course=Course(0.01, x, epochs=2)) for x in (0, 20)]
    blueprint = dataclasses.replace(TINY, learning=Learning(decays_weights=True))
    results = Recorder().run(Lanes(blueprint, Layout(1, 2)), jobs).results
    free, decayed = (np.linalg.norm(results[name][1]["weights"]["head/kernel"]) for name in ("0", "20"))
    assert decayed < 0.3 * free  # Twelve steps leave 0.8 ** 12 of the first weights.
