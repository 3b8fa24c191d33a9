"""Real files, sample for sample against MNE."""

import json
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pytest
import scipy.io
from studies import command

import mijax
from mijax.reading.options import ReadOptions
from mijax.reading.reader import Reader
from mijax.reading.recording import Recording
from mijax.reading.text.event_tables import read_events

mne.set_log_level("ERROR")


def assert_like_mne(trials, raw, codes, picks, to_microvolts=1e6):
    events, _ = mne.events_from_annotations(raw, {code: number for number, code in enumerate(codes, 1)})
    epochs = mne.Epochs(raw, events, None, 0, 4 - 1 / raw.info["sfreq"], None, picks, preload=True)
    np.testing.assert_allclose(trials.signals, epochs.get_data() * to_microvolts, rtol=1e-6, atol=1e-6)
    assert trials.labels.tolist() == [("left", "right")[number - 1] for number in epochs.events[:, 2]]


def test_the_2b_copy(real_data, capsys):
    assert command("data", real_data / "bciiv2b-epochs", "--json") == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["n_trials"], len(summary["subjects"]), summary["sessions"]) == (4320, 9, ["1", "2", "3", "4"])
    assert (summary["sfreq"], summary["tmin"], summary["tmax"]) == (250, 0, 4) and not summary["warnings"]
    stored = scipy.io.loadmat(real_data / "bciiv2b-epochs" / "B0304E.mat")
    trials = mijax.load(real_data / "bciiv2b-epochs", subjects=["B03"], sessions=["4"])
    np.testing.assert_array_equal(trials.signals, stored["data"].transpose(2, 1, 0).astype(np.float32))
    assert ((trials.labels == "right") == (stored["label"].ravel() == 2)).all()


@pytest.mark.parametrize("run", ["04", "08"])
def test_eegmmidb(real_data, run):
    path = real_data / "eegmmidb" / "S001" / f"S001R{run}.edf"
    trials = mijax.load(path)
    assert Counter(trials.labels) == {"left": 8, "right": 7} and trials.sfreq == 160
    assert_like_mne(trials, mne.io.read_raw_edf(path), ["T1", "T2"], ["C3..", "Cz..", "C4.."])


def test_eegmmidb_run_6_is_not_left_and_right(real_data):
    trials = mijax.load(real_data / "eegmmidb")
    assert len(trials) == 30 and trials.signals[0, 0, :3] == pytest.approx([-19, -2, 15])
    assert mijax.load(real_data / "eegmmidb" / "S001" / "S001R06.edf").classes == ("feet", "fists")


def test_gdf_that_mne_returns_in_microvolts(real_data):
    path = real_data / "samples" / "gdf" / "sample.gdf"
    trials = mijax.load(path, channels="all")
    assert Counter(trials.labels) == {"left": 20, "right": 20} and trials.sfreq == 256
    assert_like_mne(trials, mne.io.read_raw_gdf(path), ["769", "770"], None, to_microvolts=1)
    with pytest.raises(mijax.InputError, match="It has Channel 1, Channel 2, Channel 3, Channel 5"):
        mijax.load(path)


@pytest.mark.parametrize(
    ("name", "reader"),
    [("fif/S001R04-epo.fif", mne.read_epochs), ("eeglab/test_epochs_onefile.set", mne.read_epochs_eeglab)],
)
def test_epoched_files(real_data, name, reader, capsys):
    path = real_data / "samples" / name
    epochs = reader(path)
    codes = ["S8", "S9", "S255"] if "eeglab" in name else epochs.event_id
    events = [f"class{number}={code}" for number, code in enumerate(codes)]
    trials = mijax.load(path, channels="all", events=events)
    assert trials.tmin == epochs.tmin
    if "eeglab" in name:  # of an epoch's events, that at time 0 counts: S255, S8, S255, S9
        assert trials.labels.tolist() == ["class2", "class0", "class2", "class1"]
    np.testing.assert_allclose(trials.signals, epochs.get_data("eeg") * 1e6, rtol=1e-6, atol=1e-6)
    with pytest.raises(mijax.InputError, match="outside the trials"):
        trials.cut((0, 4))


@pytest.mark.parametrize("name", ["bdf/test_bdf_stim_channel.bdf", "brainvision/test_NO.vhdr"])
def test_continuous_files(real_data, name):
    path = real_data / "samples" / name
    (recording,), raw = Reader(path, ReadOptions()), mne.io.read_raw(path)
    np.testing.assert_allclose(recording.read([0, 1, 2]), raw.get_data([0, 1, 2]) * 1e6)
    if "bdf" in name:
        assert [[event.sample, int(event.code)] for event in recording.events] == mne.find_events(raw)[:, ::2].tolist()


def test_unicorn(real_data, tmp_path):
    (tmp_path / "cues.csv").write_text("onset,label\n0,left\n4,right\n")
    clean, wild = sorted((real_data / "samples" / "unicorn").glob("*.csv"))
    with pytest.raises(mijax.InputError, match="has no cues"):
        mijax.load(clean)
    trials = mijax.load(clean, events_table=tmp_path / "cues.csv")
    np.testing.assert_allclose(
        trials.signals[1].T, np.loadtxt(clean, delimiter=",", skiprows=1)[1000:2000, 1:4], rtol=1e-6
    )
    assert trials.sfreq == 250 and not trials.source.warnings
    assert "Implausible" in mijax.load(wild, events_table=tmp_path / "cues.csv").source.warnings[0]


def test_files_without_signals(real_data):
    with pytest.raises(mijax.InputError, match=r"A01E\.mat holds labels"):
        mijax.load(real_data / "samples" / "2a-true-labels" / "A01E.mat")
    sidecars = real_data / "samples" / "bids-sidecars"
    with pytest.raises(mijax.InputError, match="holds no recording"):
        mijax.load(sidecars)
    events = read_events(next(sidecars.glob("*events.tsv")), Recording(Path(), [], 160, 0, None))
    assert (len(events), events[1].sample, events[1].code) == (30, 672, "TASK2T2")


def test_xdf(real_data):
    folder, events = real_data / "lab-formats" / "xdf", [f"c{n}=switch,3,{n},2" for n in range(3)]
    trials = mijax.load(folder / "switch_example.xdf", channels="all", events=events, span="0-1")
    assert Counter(trials.labels) == {"c0": 15, "c1": 15, "c2": 20} and (trials.sfreq, len(trials.channels)) == (
        256,
        16,
    )
    assert trials.pick(["F3"]).signals[trials.labels == "c1"][0, 0, 128] == pytest.approx(-6443, abs=12)
    (recording,) = Reader(folder / "clock_resets.xdf", ReadOptions())
    assert len(recording.events) == 175 and recording.gaps and not recording.named
    assert next(iter(Reader(folder / "minimal.xdf", ReadOptions()))).samples == 9
    with pytest.raises(mijax.InputError, match="no EEG stream"):
        mijax.load(folder / "empty_streams.xdf")


@pytest.mark.parametrize(
    ("name", "events", "counts", "sfreq", "sample", "value"),
    [
        ("lab-formats/bci2000/eeg1_1.dat", (1, 2), (8, 7), 160, 80, pytest.approx(-20.10, abs=0.01)),
        ("lab-formats/openvibe/graz-left-right.csv", (769, 770), (7, 3), 250, 125, pytest.approx(-3.2, abs=0.7)),
        ("lab-formats/muse/ssvep-subject1.csv", (1, 2), (14, 18), 256, 128, pytest.approx(25.391)),
    ],
)
def test_laboratory_formats(real_data, name, events, counts, sfreq, sample, value):
    trials = mijax.load(real_data / name, channels="all", events=dict(zip("ab", events, strict=True)), span="0-1")
    assert (tuple(Counter(trials.labels)[label] for label in "ab"), trials.sfreq) == (counts, sfreq)
    assert trials.signals[trials.labels == "a"][0, 0, sample] == value


def test_a_ganglions_index_wraps_without_loss_and_its_pause_is_found(real_data):
    (recording,) = Reader(real_data / "lab-formats" / "openbci" / "ganglion-S03_S1R0.txt", ReadOptions())
    line = recording.timeline
    assert line.firsts == [0, 1870] and (line.positions[1] - 1870) / 200 == pytest.approx(29.2, abs=0.2)


def test_p300_and_ssvep(real_data):
    trials = mijax.load(real_data / "p300", channels="all", events={"other": 1, "target": 2}, span="0-0.8")
    assert (trials.channels, trials.sfreq, len(trials.session_rows())) == (("TP9", "AF7", "AF8", "TP10"), 256, 13)
    assert Counter(trials.select(["subject1"], ["1"]).labels) == {"other": 165, "target": 32}
    events = {"rest": 1, "13Hz": 2, "21Hz": 3, "17Hz": 4}
    trials = mijax.load(real_data / "ssvep-exoskeleton", channels="all", events=events, span="2-5", units="mV")
    assert set(Counter(zip(trials.subjects, trials.sessions, trials.labels, strict=True)).values()) == {8}
    assert len(trials) == 512 and 1 < np.median(trials.signals.std(2)) < 20
