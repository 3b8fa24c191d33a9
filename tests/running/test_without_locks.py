"""Run directories on file systems whose locks stay within one machine, or are refused."""

import errno
import fcntl
import json
import os
import socket

import pytest
from studies import LDA, table, train

import mijax
from mijax.planning.plan import make_plan
from mijax.storage.directory import RunDirectory
from mijax.storage.manifest import make_manifest


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK], ids=["blind", "ENOSYS", "ENOLCK"], autouse=True)
def broken_locks(request, monkeypatch):
    def flock(*_):
        if request.param:
            raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_task_leaves_anothers_files_alone_and_the_study_ends_whole(trials, tmp_path, monkeypatch):
    plan, directory = make_plan(LDA, trials), RunDirectory(tmp_path)
    with directory.claimed(make_manifest(plan, ""), 3, "3", []) as part:
        half_written = [tmp_path / "checkpoints/.tmp-1-another", tmp_path / ".tmp-1-results.csv"]
        for path in (*half_written, abandoned := tmp_path / ".tmp-2-results.csv"):
            path.touch()
        os.utime(abandoned, (0, 0))
        directory.note_running(part, {plan.jobs[0].key: 7})
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        assert RunDirectory(tmp_path).counts() == {"done": 0, "running": 1, "failed": 0, "left": 2}
        with pytest.raises(mijax.InputError, match="Another mijax process"):
            train(LDA, trials, tmp_path)
        for shard in ("1/3", "2/3"):
            train(LDA, trials, tmp_path, shard=shard)
        assert all(path.exists() for path in half_written) and not abandoned.exists()
    train(LDA, trials, tmp_path, shard="3/3")
    assert len(table(tmp_path, "results")) == 3 and not directory.working_parts()


def test_a_killed_task_stops_counting(trials, tmp_path):
    directory, note = RunDirectory(tmp_path), tmp_path / ".locks/process-of-shard-1-of-2.json"
    with directory.claimed(make_manifest(make_plan(LDA, trials), ""), 1, "2", []):
        own = json.loads(note.read_text())
    for change, age, working in [
        ({}, 999, 1),
        ({"start": -1}, 0, 0),
        ({"host": "far"}, 10, 1),
        ({"host": "far"}, 40, 0),
    ]:
        note.write_text(json.dumps(own | change))
        os.utime(note, (note.stat().st_mtime - age,) * 2)
        assert len(directory.working_parts()) == working, change


def test_tables_that_were_overtaken_while_being_written_are_written_again(trials, tmp_path, monkeypatch):
    train(LDA, trials, tmp_path)
    directory, last = RunDirectory(tmp_path), next((tmp_path / "checkpoints").iterdir())
    hidden, write = last.rename(tmp_path / "hidden"), directory._write_tables

    def overtaken(*arguments):
        if hidden.exists():
            hidden.rename(last)
            RunDirectory(tmp_path).write_tables(directory.manifest())
        write(*arguments)

    monkeypatch.setattr(directory, "_write_tables", overtaken)
    directory.write_tables(directory.manifest())
    assert len(table(tmp_path, "results")) == 3
