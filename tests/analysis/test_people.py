"""Several runs know their people by their EEG."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import signal
from studies import LDA, command, train

import mijax
from mijax.analysis.people import shared_people
from mijax.analysis.several_runs import data_sets
from mijax.planning.plan import make_plan
from mijax.storage.manifest import make_manifest
from mijax.trials.marks import alike_sessions, marks_of

EVERYONE = {name: name for name in ("sim01", "sim02", "sim03")}
BAND = signal.butter(4, (8, 30), "bandpass", fs=250, output="sos")


def recorded(seed=0, **changes):
    trials = mijax.simulate(3, 2, 20, seed=seed)
    source = dataclasses.replace(trials.source, name="trials.npz", dataset=None)
    return dataclasses.replace(trials, source=source, **changes)


def manifest(trials):
    return json.loads(json.dumps(make_manifest(make_plan(LDA, trials), "")))


X = recorded().signals
COPIES = {
    "average": recorded(signals=X - X.mean(1, keepdims=True)),
    "filtered": recorded(signals=signal.sosfiltfilt(BAND, X)),
    "causal": recorded(signals=signal.sosfilt(BAND, X)),
    "resampled": recorded(signals=signal.resample_poly(X, 16, 25, axis=2), sfreq=160),
    "offset": recorded(signals=X + np.array([[2e4], [0], [-1e4]])),
    "channels": recorded().pick(["C4", "C3"]),
    "fewer": recorded().take(np.arange(120) % 5 > 0),
    "session": recorded().select(sessions=["2"]),
}


@pytest.mark.parametrize("name", COPIES)
def test_processing_hides_nobody(name):
    found = shared_people(manifest(recorded()), manifest(COPIES[name]), None)
    assert (found.people, found.assumed) == (EVERYONE, "")


@pytest.mark.parametrize("seed", range(1, 6))
def test_strangers_of_equal_names_are_told_apart(seed):
    found = shared_people(manifest(recorded()), manifest(recorded(seed)), None)
    assert (found.people, found.assumed) == ({}, "")


@pytest.mark.parametrize(
    ("folder", "paradigm"), [("bciiv2b-epochs", None), ("ssvep-exoskeleton", "ssvep"), ("p300", "p300")]
)
def test_a_real_session_is_like_itself_alone(folder, paradigm, real_data):
    trials = mijax.load(real_data / folder, paradigm=paradigm)
    band = signal.butter(4, (4, 40), "bandpass", fs=trials.sfreq, output="sos")
    copy = signal.sosfiltfilt(band, trials.signals - trials.signals.mean(1, keepdims=True))
    alike = alike_sessions(marks_of(trials), marks_of(dataclasses.replace(trials, signals=copy)))
    np.testing.assert_array_equal(alike, np.eye(len(alike), dtype=bool))


def test_other_sessions_cannot_tell():
    first, second = (manifest(recorded().select(sessions=[x])) for x in "12")
    assert shared_people(first, second, None).people == EVERYONE and shared_people(first, second, None).assumed
    assert not shared_people(first, second, "different").people


def test_renamed_people_are_paired_by_their_data(tmp_path):
    names = np.repeat(["sim02", "sim03", "sim01"], 40)
    runs = [train(LDA, x, tmp_path / name) for name, x in (("a", recorded()), ("b", recorded(subjects=names)))]
    (data_set,), assumed = data_sets(runs)
    first, second = data_set.entries.values()
    assert not assumed and data_set.people["b", "sim02"] == "sim01"
    np.testing.assert_allclose(*first.paired_with(second), atol=0.06)


def test_runs_without_marks_say_what_was_assumed_and_let_a_flag_decide(tmp_path, capsys):
    runs = [train(LDA, recorded(seed), tmp_path / str(seed)) for seed in (0, 1)]
    assert command("report", *runs, "--out", tmp_path / "both") == 0
    assert "on 2 data sets" in capsys.readouterr().out
    for path in (run / "run.json" for run in runs):
        path.write_text(json.dumps({name: x for name, x in json.loads(path.read_text()).items() if name != "marks"}))
    assert command("report", *runs, "--out", tmp_path / "both") == 0
    assert "on 1 data set" in (out := capsys.readouterr().out) and "give --people different" in out
    assert command("report", *runs, "--out", tmp_path / "both", "--people", "different") == 0
    assert "on 2 data sets" in (out := capsys.readouterr().out) and "--people" not in out
