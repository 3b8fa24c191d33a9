import ast
import json
import shlex
import sys
from pathlib import Path

import pytest
from studies import command, spawn

import mijax

PACKAGE = Path(mijax.__file__).parent
LAYERS = ["data", "features", "ops", "models", "engine", "methods", "study", "analysis", "bench", "api", "cli"]


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer in ("__init__", "__main__"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        modules += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
        above = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else LAYERS
        forbidden = (*(f"mijax.{name}" for name in above), *(("jax",) if layer == "data" else ()))
        assert not [module for module in modules if module.startswith(forbidden)], path


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import mijax, mijax.cli.main", ("numpy", "jax")),
        ("import mijax; mijax.run, mijax.load, mijax.Study", ("jax", "mne")),
    ],
)
def test_importing_is_light_and_changes_nothing(code, absent):
    check = f"import os, sys; before = dict(os.environ); {code}; "
    check += f"print(before == os.environ, set({absent}) & set(sys.modules))"
    assert spawn("-c", check, program=[sys.executable]).communicate() == ("True set()\n", "")


def test_every_public_name_resolves():
    assert all(getattr(mijax, name) is not None for name in mijax.__all__)


def test_bench_reports_every_figure(tmp_path, capsys):
    flags = shlex.split(
        "--devices 1 --lane-widths 1 --precisions f32 --convs native --segments 0-0.1 --seconds 0.3 --json"
    )
    assert command("bench", *flags, "--plot", tmp_path / "bench.svg") == 0
    measured = json.loads(capsys.readouterr().out)
    (case,) = measured["training"]
    assert (case["input"], case["batch"], case["scaling_efficiency"]) == ([23, 9], 32, 1)
    assert (
        min(
            case[name]
            for name in ("trials_per_second", "compile_seconds", "peak_bytes_per_worker", "share_of_matmul_peak")
        )
        > 0
    )
    assert measured["latency"]["p99_ms"] >= measured["latency"]["median_ms"] > 0
    assert measured["features_trials_per_second"].keys() == {"mijax", "scipy"} and (tmp_path / "bench.svg").exists()
