"""`mijax bench`."""

import contextlib
import json
import shlex
from unittest import mock

import jax
import pytest
from studies import command

import mijax
from mijax import drawing
from mijax.bench import probes, suite
from mijax.bench.cases import Choices
from mijax.bench.plot import draw_speeds
from mijax.engine.blueprint import Layout
from mijax.engine.lanes import Lanes
from mijax.ops import conv
from mijax.planning.plan import make_plan
from mijax.running.hardware import Hardware


@pytest.mark.slow
def test_bench_reports_every_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(suite, "simulate", lambda **sizes: mijax.simulate(**sizes | {"trials": 20}))
    flags = shlex.split(
        "--devices 1 --lane-widths 1 --precisions f32 --convs native --segments 0-0.1 --seconds 0.3 --json"
    )
    assert (
        command("bench", *flags, "--methods", "tfoc", "compact", "bandpower-lda", "--plot", tmp_path / "bench.svg") == 0
    )
    measured = json.loads(capsys.readouterr().out)
    case, plain, solved = measured["training"]
    assert (case["input"], case["batch"], case["scaling_efficiency"]) == ([23, 9], 32, 1)
    assert min(case[name] for name in ("trials_per_second", "compile_seconds", "peak_bytes_per_worker")) > 0
    assert case["share_of_matmul_peak"] is None  # Native kernels do not multiply what their program seems to.
    assert plain["method"] == "compact" and plain["share_of_matmul_peak"] > 0 and plain["batch"] == 64
    assert (solved["method"], solved["batch"], solved["input"]) == ("bandpower-lda", None, [3, 7])
    assert solved["trials_per_second"] > 0
    assert measured["latency"]["p99_ms"] >= measured["latency"]["median_ms"] > 0
    assert measured["features_trials_per_second"].keys() == {"mijax", "scipy"} and (tmp_path / "bench.svg").exists()
    assert all(measured["stream_latency"][name]["median_ms"] > 0 for name in ("compact", "tfoc"))
    study = measured["study"]
    assert study["trials_per_second"] > 0 and study["lane_use"] == 1 and 0 < study["share_of_time_training"] < 1
    assert (
        json.loads((tmp_path / "bench.json").read_text()) == measured
        and max(case["loss_error"], plain["loss_error"]) < 1e-3
    )
    assert measured["recommended"]["tfoc"] == "--conv native --lane-width 1"
    assert measured["hardware"]["model"] and (case["conv"], case["precision"]) == ("native", "f32")


def test_the_best_layout_that_gives_the_right_loss_is_scaled_and_recommended(trials, monkeypatch):
    per_device = {
        "lax": {1: 30, 16: 40, 64: None},
        "winograd": {1: 9, 16: 90, 64: 95},
        "patches": {1: 8, 16: 70, 64: 80},
    }

    def timed(self, case, plan):
        speed = per_device[case.conv][case.lane_width]
        return {"trials_per_second": speed and speed * {1: 1, 2: 1.9, 4: 3, 6: 2.4}[case.devices]}

    monkeypatch.setattr(suite.Timings, "_timed", timed)
    timings, choices = (
        suite.Timings("gpu", trials, 1, suite.Budget(1e9, print, dict)),
        Choices(Hardware("gpu", 6), None, ["tfoc", "shallow"]),
    )
    recommended = suite.time_training(choices, trials, timings)
    assert recommended == {
        "tfoc": "--conv winograd --lane-width 16 --devices 4",
        "shallow": "--conv patches --lane-width 64 --devices 4",
    }
    rows = timings.table()
    best = (row for row in rows if (row["method"], row["conv"], row["lane_width"]) == ("tfoc", "winograd", 16))
    scaled = {row["devices"]: row["scaling_efficiency"] for row in best}
    assert len(rows) == 9 + 3 + 4 * 3 and scaled == pytest.approx({6: 0.4, 4: 0.75, 2: 0.95, 1: 1})
    with drawing.styled():
        picture = drawing.rendered(draw_speeds({"training": rows, "recommended": recommended}, "A"), "svg").decode()
    assert all(text in picture for text in ("75%", "shallow: use", "winograd"))


@pytest.mark.slow
def test_a_lowering_whose_gradient_alone_is_wrong_is_caught(trials, monkeypatch):
    plan = make_plan(mijax.Study(segments=["0-1"]), trials)
    reference, right = probes.Probe().reference_losses(plan), conv.shift

    def error():
        lanes = Lanes(plan.jobs[0].blueprint, Layout(1, 2, "patches", scanned=True), cached=False)
        return suite.loss_error(probes.first_losses(lanes, *probes._examples(plan)), reference)

    assert error() < suite.LOSS_TOLERANCES["f32"] / 5
    monkeypatch.setattr(conv, "shift", lambda x, *rest: right(jax.lax.stop_gradient(x), *rest))
    assert error() > 5 * suite.LOSS_TOLERANCES["f32"]
    assert suite.loss_error([[float("nan"), 1]], [1, 1]) == 1


def test_a_wrong_loss_fails_the_command_after_all_is_stored(tmp_path, monkeypatch, capsys):
    answers = {
        "reference_losses": [0.7, 0.6],
        "prepare": suite.Prepared(1.0, [[0.7, 0.6], [0.7, 0.66]]),
        "features": {"mijax": 1, "scipy": 1},
        "device_model": "made up",
        "latency": {"median_ms": 1, "p99_ms": 1},
        "stream_latency": {"median_ms": 1, "p99_ms": 1},
    }
    probe = mock.Mock(probes.Probe, **{f"{name}.return_value": answer for name, answer in answers.items()})
    monkeypatch.setattr(suite, "_ask", lambda workers, request: [request(probe)])
    monkeypatch.setattr(suite, "started", lambda *_: contextlib.nullcontext([]))
    flags = shlex.split("--methods compact --lane-widths 2 --convs lax --devices 1")
    assert command("bench", *flags, "--plot", tmp_path / "b.png") == 1
    said, stored = capsys.readouterr(), json.loads((tmp_path / "b.json").read_text())
    assert "differs from the CPU's by 10.0%" in said.out and "compact with --conv lax --lane-width 2" in said.err
    assert stored["recommended"] == {} and (tmp_path / "b.png").exists()


def test_the_budget_goes_to_each_methods_first_layout_and_its_scaling_and_each_result_is_stored(monkeypatch):
    clock, stored = [0.0], []

    def ask(workers, request):
        probe = mock.Mock(**{"train.return_value": 100.0, "matmul_peak.return_value": 1})
        probe.reference_losses.return_value, probe.peak_bytes.return_value = [0.7], 1
        probe.prepare.return_value = suite.Prepared(1.0, [[0.7]])
        answers = [request(probe) for _ in workers]
        clock[0] += 50 * probe.prepare.called
        return answers

    monkeypatch.setattr(suite, "_ask", ask)
    monkeypatch.setattr(suite, "started", lambda _, environments: contextlib.nullcontext(environments))
    monkeypatch.setattr(suite.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(suite, "simulate", lambda **sizes: mijax.simulate(3, 1, 20))
    measured = suite.run_suite(Choices(Hardware("gpu", 4), None), 2, 180, print, stored.append)
    timed = [(row["method"], row["devices"], row["scaling_efficiency"]) for row in measured["training"]]
    assert timed == [(method, count, 1) for method in ("tfoc", "shallow", "compact") for count in (4, 2, 1)]
    assert clock[0] == 150 and len(measured["skipped"]) == 2 + 12 and len(measured["recommended"]) == 3
    assert [len(each["training"]) for each in stored] == [*range(1, 10), 9]
