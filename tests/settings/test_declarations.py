"""A setting is a field of `Study` and a typed field of `Cell`, and all else follows."""

import dataclasses
import json
import shutil
import sys
from pathlib import Path

import pytest
from studies import spawn

import mijax
from mijax.planning.plan import make_plan
from mijax.settings.cell import Cell
from mijax.settings.study import SWEEPS

LAST_FIELD = "    shuffle_labels: bool"
USE = """
import json, mijax
from mijax.cli.main import run_command
from mijax.planning.plan import make_plan
from mijax.storage.records import result_columns

assert run_command(["study", "--notches", "0", "50", "--dry-run"]) == 0
assert run_command(["study", "--notches", "900", "--dry-run"]) == 2
jobs = make_plan(mijax.Study(notches=[0, 50]), mijax.simulate(2, 1, 12)).jobs
shared = [len({getattr(job, name) for job in jobs}) for name in ("features", "blueprint")]
last = result_columns({"study": {}, "cells": []})[-1]
print(json.dumps([[job.key for job in jobs], [job.cell.notch for job in jobs], shared, last]))
"""


def test_a_cell_has_each_swept_setting_in_order_and_is_off_by_default():
    fields = dataclasses.fields(Cell)[1:-1]
    assert [field.name for field in fields] == [sweep.column for sweep in SWEEPS.values()]
    assert [field.default for field in fields[1:]] == [sweep.off for sweep in SWEEPS.values()][1:]


@pytest.mark.parametrize(("affects", "features_and_programs"), [("FEATURES", [2, 1]), ("PROGRAM", [1, 2])])
def test_two_lines_add_a_swept_setting(affects, features_and_programs, tmp_path):
    source = shutil.copytree(Path(mijax.__file__).parent, tmp_path / "mijax") / "settings" / "study.py"
    line = f'    notches: tuple[int, ...] | None = swept("notch", at_least(0, 60), {affects}, off=0)\n'
    source.write_text(source.read_text().replace(LAST_FIELD, line + LAST_FIELD))
    cell, last = source.with_name("cell.py"), "    model: tuple"
    cell.write_text(cell.read_text().replace(last, f"    notch: int = 0\n{last}"))
    out, err = spawn("-c", USE, program=[sys.executable], cwd=tmp_path).communicate()
    assert "2 cells" in out and "--notches: 900 is out of range" in err, err
    keys, values, shared, column = json.loads(out.splitlines()[-1])
    assert (values, shared, column) == ([0, 0, 50, 50], features_and_programs, "notch")
    # Switched off, it leaves the jobs that users have already trained alone.
    assert keys[:2] == [job.key for job in make_plan(mijax.Study(), mijax.simulate(2, 1, 12)).jobs] != keys[2:]
