"""Building on first use, what happens without a compiler, and the cache."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from studies import LDA, SMALL_FLAGS, command, table, train

from mijax import cache
from mijax.errors import InputError
from mijax.ops.native import build
from mijax.planning.plan import make_plan
from mijax.running.forecast import forecast
from mijax.running.hardware import Hardware, settle_conv
from mijax.settings.compute import Compute
from mijax.settings.study import Study

CORES = Hardware("cores", 2)
EXPORTED = 'extern "C" __attribute__((visibility("default")))'


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """An empty cache, and a source that builds at once."""
    folder = tmp_path / "source"
    folder.mkdir()
    (folder / "answer.cc").write_text(f"{EXPORTED} int answer() {{ return 42; }}")
    monkeypatch.setattr(build, "SOURCES", folder)
    monkeypatch.setattr(build, "PARTS", {"spectra": ["answer.cc"]})
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path / "a cache"))
    return folder


def builds(**options):
    said = []
    assert build.load_library("spectra", said.append, **options).answer() == 42
    return len(said)


def test_of_many_at_once_only_one_builds(sources):
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda _: builds(), range(4))) == 1


def test_whatever_could_change_the_machine_code_gets_its_own_build(sources, monkeypatch, tmp_path):
    assert (builds(), builds()) == (1, 0)
    assert builds(extra=["-g"]) == 1
    monkeypatch.setattr(build, "processor_identity", lambda: ("x86_64", "another processor"))
    assert builds() == 1
    monkeypatch.setattr(build.metadata, "version", lambda name: "99")
    assert builds() == 1
    (sources / "other.h").write_text("// a header")
    assert builds() == 1
    wrapper = tmp_path / "my compiler"
    monkeypatch.setenv("CXX", str(wrapper))
    for version in (1, 2):  # upgraded under the same name
        wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("c++")} -DVERSION={version} "$@"\n')
        wrapper.chmod(0o700)
        assert (builds(), builds()) == (1, 0)


def test_a_damaged_build_is_replaced(sources):
    (cache.cache_folder() / f"{build._build_key('spectra', build.find_compiler(), ())}.so").write_text("not a library")
    assert (builds(), builds()) == (1, 0)


def test_a_cache_that_others_can_write_is_not_used(sources):
    folder = cache.cache_folder()
    folder.chmod(0o777)
    assert (builds(), builds(), list(folder.iterdir())) == (1, 1, [])


@pytest.mark.parametrize("fault", ["no compiler", "wrong CXX", "failed build"])
def test_without_a_build_the_default_falls_back_and_the_flag_is_refused(fault, sources, monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    if fault == "failed build":
        (sources / "answer.cc").write_text("#error too old")
    else:
        monkeypatch.setenv(*{"no compiler": ("PATH", ""), "wrong CXX": ("CXX", "no-such++")}[fault])
    cause, said = {"no compiler": "there is none", "wrong CXX": "no-such", "failed build": "too old"}[fault], []
    assert settle_conv(None, CORES, ["spectra"], said.append) == "winograd"
    assert cause in said[-1] and "Install g++" in said[-1]
    with pytest.raises(InputError, match=f"--conv native: .*{cause}"):
        settle_conv("native", CORES, ["spectra"], said.append)


def test_native_is_for_cpus_only():
    assert settle_conv(None, Hardware("gpu", 1), ["spectra"], print) is None
    with pytest.raises(InputError, match="CPUs only"):
        settle_conv("native", Hardware("gpu", 1), ["spectra"], print)


def test_a_study_without_a_compiler_says_so_once_and_learns_alike(trials_file, finished, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CXX", "no-such++")
    study = ("study", *SMALL_FLAGS, "--data", trials_file, "--out", tmp_path / "run")
    assert command(*study, "--conv", "native") == 2
    capsys.readouterr()
    assert command(*study, "--shard", "1/2", "--devices", "1") == 0
    assert capsys.readouterr().err.count("Install g++") == 1
    ours, native = (
        table(out, "curves").query("method == 'tfoc' and epoch == 1") for out in (tmp_path / "run", finished)
    )
    both = ours.merge(native, on="subject")
    assert len(both) and list(both.loss_x) == pytest.approx(list(both.loss_y), rel=0.02)


def test_a_dry_run_names_the_lowering_and_its_time(trials, tmp_path, monkeypatch):
    plan = make_plan(Study(), trials)
    native, winograd = (forecast(plan, tmp_path, Compute(conv=conv)) for conv in (None, "winograd"))
    monkeypatch.setenv("CXX", "no-such++")
    assert (native.conv, winograd.conv) == ("native", "winograd")
    assert 2 * native.tasks[0].seconds < winograd.tasks[0].seconds
    assert forecast(plan, tmp_path, Compute()) == winograd


def test_a_method_without_blocks_needs_no_compiler(trials, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such++")
    notices = []
    train(LDA, trials, tmp_path / "run", "sim01", watch=lambda status: notices.extend(status.notices))
    assert not notices and len(table(tmp_path / "run", "results")) == 1


def test_a_truncated_library_is_built_again(sources):
    """Each load is in a process of its own, since a library must not shrink while it is mapped."""
    # The table is long enough that the cut leaves the library's headers whole, so that the system would still map it.
    (sources / "answer.cc").write_text(f"int table[100000] = {{42}}; {EXPORTED} int answer() {{ return table[0]; }}")
    code = f"""
from pathlib import Path
from mijax.ops.native import build
build.SOURCES, build.PARTS = Path({str(sources)!r}), {build.PARTS!r}
print(build.load_library("spectra", print).answer())
"""

    def load():
        return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout

    load()
    [library] = cache.cache_folder().glob("*.so")
    whole = library.stat().st_size
    library.write_bytes(library.read_bytes()[: whole // 2])
    said = load()
    assert "Building" in said and said.endswith("42\n") and library.stat().st_size == whole
