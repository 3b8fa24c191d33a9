"""`mijax bench`."""

import json
import shlex

import pytest
from studies import command

import mijax
from mijax.bench import suite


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
    study = measured["study"]
    assert study["trials_per_second"] > 0 and study["lane_use"] == 1 and 0 < study["share_of_time_training"] < 1
    assert measured["hardware"]["model"] and (case["conv"], case["precision"]) == ("native", "f32")
