"""Ordinary layouts, and what their files state beside the signals."""

import json

import layouts
import numpy as np
import pandas as pd
import pytest
import scipy.io
from layouts import NAMES, session

import mijax

TOLD = {"sfreq": 250, "channel_names": NAMES}


def assert_trials(trials, s, start=0.0):
    assert (trials.labels.tolist(), trials.channels, trials.sfreq) == (s.labels.tolist(), tuple(NAMES), s.sfreq)
    assert trials.tmin == start
    np.testing.assert_allclose(trials.signals, s.trials, atol=0.11)


def cells(values):
    result = np.empty(len(values), object)
    for number, value in enumerate(values):
        result[number] = value
    return result


@pytest.mark.parametrize(
    ("facts", "start"),
    [
        ({"fs": 100, "times": np.arange(400) / 100 - 1}, -1),
        ({"times": np.arange(400) * 10.0 - 500}, -0.5),
        ({"samplingFreq": 100, "tmin": -0.2}, -0.2),
        ({"Fs": 100, "t": np.arange(1, 401) / 100}, 0),
        ({"sampling_rate": 100, "time": np.arange(1, 401)}, 0),
    ],
    ids=lambda x: " ".join(x) if isinstance(x, dict) else "",
)
@pytest.mark.parametrize("in_struct", [False, True])
def test_what_a_mat_file_states_beats_what_is_assumed(facts, start, in_struct, tmp_path):
    s = session(sfreq=100)
    content = {"x": s.trials[:, ::-1].T, "y": s.codes, "channels": cells(NAMES[::-1]), **facts}
    scipy.io.savemat(tmp_path / "p.mat", {"Recording": content} if in_struct else content)
    assert_trials(trials := mijax.load(tmp_path), s, start)
    assert not trials.source.warnings


def test_sources_that_disagree_get_a_warning(tmp_path):
    s = session(sfreq=100)
    content = {"data": s.trials.T, "label": s.codes, "fs": 100, "times": np.arange(400) / 200 - 1}
    scipy.io.savemat(tmp_path / "p.mat", content | {"channels": cells([*NAMES, "Pz"])})
    warnings = " ".join(mijax.load(tmp_path, tmin=0).source.warnings)
    assert all(words in warnings for words in ("shows 200 Hz", "4 channel names for 3", "a start at -1 s"))


def test_a_missing_label_in_a_file_is_counted(tmp_path):
    s = session()
    scipy.io.savemat(tmp_path / "p.mat", {"data": s.trials.T, "label": np.where(np.arange(6) == 2, np.nan, s.codes)})
    trials = mijax.load(tmp_path)
    assert (trials.classes, trials.source.dropped) == (("left", "right"), {"labels are missing": 1})


def test_fieldtrips_trials_are_cropped_to_their_common_time(tmp_path):
    s, early = session(sfreq=100), [0, 20, 0, 5, 0, 0]
    trials = [s.signals[:, cue - n : cue + 400 + n] for cue, n in zip(s.cues, early, strict=True)]
    times = [np.arange(-n, 400 + n) / 100 for n in early]
    info = np.c_[s.codes, 3 - s.codes]
    struct = {"trial": cells(trials), "time": cells(times), "label": cells(NAMES), "fsample": 100, "trialinfo": info}
    scipy.io.savemat(tmp_path / "p.mat", {"cleaned": struct})
    assert_trials(found := mijax.load(tmp_path, events={"left": 1, "right": 2}), s)
    assert "cropped" in found.source.warnings[0]
    assert_trials(mijax.load(tmp_path, events={"left": 2, "right": 1}, marker_column=2), s)


def test_openvibes_mat_file(tmp_path):
    s = session()
    stims = np.c_[7 + s.cues / 250, 768 + s.codes, 0 * s.cues]
    times = 7 + np.arange(s.signals.shape[1]) / 250
    content = {"samples": s.signals.T, "sampleTime": times, "samplingFreq": 250, "channelNames": cells(NAMES)}
    scipy.io.savemat(tmp_path / "p.mat", content | {"stims": stims})
    assert_trials(mijax.load(tmp_path), s)


@pytest.mark.parametrize("names", [("X", "y"), ("X_train", "y_train"), ("s1_data", "s1_labels"), ("s1", "s1_labels")])
def test_x_and_y_as_two_numpy_files(names, tmp_path):
    s = session()
    np.save(tmp_path / names[0], s.trials)
    np.save(tmp_path / names[1], s.codes[:, None] - 1)
    assert_trials(mijax.load(tmp_path, events={"left": 0, "right": 1}, **TOLD), s)
    with pytest.raises(mijax.InputError, match="--sfreq"):
        mijax.load(tmp_path)


def test_x_and_y_in_one_file_may_name_their_subjects(tmp_path):
    s = session()
    np.savez(tmp_path / "all.npz", X=s.trials, y=s.labels, sfreq=250, ch_names=NAMES, subjects=[1, 1, 1, 2, 2, 2])
    assert_trials(trials := mijax.load(tmp_path), s)
    assert trials.subjects.tolist() == list("111222")
    layouts.raw(session(1)).save(tmp_path / "p_raw.fif")
    assert_trials(beside := mijax.load(tmp_path), session(1))
    assert "array beside recordings" in beside.source.warnings[0]


@pytest.mark.parametrize("place", ["{who}/{label}/{n}.npy", "{label}/{who}/{n}.npy", "{who}/{n}_{label}.csv"])
def test_a_file_per_trial(place, tmp_path):
    for seed, who in enumerate(("ann", "bo")):
        s = session(seed)
        for n, (trial, label) in enumerate(zip(s.trials, s.labels, strict=True)):
            (path := tmp_path / place.format(who=who, label=label, n=n)).parent.mkdir(parents=True, exist_ok=True)
            np.save(path, trial) if path.suffix == ".npy" else pd.DataFrame(trial.T, columns=NAMES).to_csv(
                path, index=False
            )
    trials = mijax.load(tmp_path, **TOLD)
    assert list(trials.session_rows()) == [("ann", "1"), ("bo", "1")]
    found = {(label, round(float(x[0, 0]), 1)) for label, x in zip(trials.labels[6:], trials.signals[6:], strict=True)}
    assert found == set(zip(s.labels, s.trials[:, 0, 0], strict=True))


def save_named(folder, names, seed):
    s = session(seed)
    folder.mkdir()
    layouts.raw(s, names, s.among(len(names), [0, 1, 2])).save(folder / "run_raw.fif")
    return s


@pytest.mark.parametrize("channels", ["all", [*NAMES, "T7"], [*NAMES, "T3"]])
def test_t3_is_t7(channels, tmp_path):
    save_named(tmp_path / "a", [*NAMES, "T7"], 0)
    save_named(tmp_path / "b", [*NAMES, "T3"], 1)
    trials = mijax.load(tmp_path, channels=channels)
    assert trials.channels == (*NAMES, "T3" if "T3" in channels else "T7") and not trials.source.warnings


def test_a_common_reference_in_the_names_is_no_bipolar_montage(tmp_path):
    s = save_named(tmp_path / "a", [f"EEG {name}-CPz" for name in NAMES], 0)
    for channels in (None, "motor", "all"):
        assert_trials(mijax.load(tmp_path / "a", channels=channels), s)
    assert mijax.load(tmp_path / "a", channels="EEG C3-CPz").channels == ("EEG C3-CPz",)
    save_named(tmp_path / "b", [f"{name}-A1" for name in NAMES], 1)
    assert "different references (CPz in" in mijax.load(tmp_path).source.warnings[0]
    save_named(tmp_path / "c", ["C3-P3", "Cz-Pz", "C4-P4"], 2)
    with pytest.raises(mijax.InputError, match="no channel C3"):
        mijax.load(tmp_path / "c")


def test_bids_sidecars_name_numbered_channels_and_their_rate_is_compared(tmp_path):
    s, folder = session(), tmp_path / "sub-01" / "eeg"
    folder.mkdir(parents=True)
    layouts.raw(s, ["EEG 1", "EEG 2", "EEG 3"]).export(folder / "sub-01_task-a_eeg.edf")
    (folder / "sub-01_task-a_channels.tsv").write_text(
        "name\ttype\tunits\n" + "".join(f"{x}\tEEG\tuV\n" for x in NAMES)
    )
    (folder / "sub-01_task-a_eeg.json").write_text(json.dumps({"SamplingFrequency": 256}))
    assert_trials(trials := mijax.load(tmp_path), s)
    assert "eeg.json states 256" in trials.source.warnings[0]
    for seed, task in enumerate("bcd", 1):
        layouts.raw(session(seed)).export(folder / f"sub-01_task-{task}_eeg.edf")
    with pytest.raises(mijax.InputError, match="a, b, c, d"):
        mijax.load(tmp_path)


def test_files_that_are_only_named_like_physionets_are_all_read(tmp_path):
    for run in (3, 4, 5):
        layouts.raw(session(run)).export(tmp_path / f"S001R0{run}.edf")
    trials = mijax.load(tmp_path)
    assert (len(trials), trials.source.dataset, len(mijax.load(tmp_path, runs=["4"]))) == (18, None, 6)


def test_an_archive_is_to_be_unpacked(tmp_path):
    np.savez(tmp_path / "a.npz", X=np.zeros(3))
    with pytest.raises(mijax.InputError, match="Unpack it"):
        mijax.load((tmp_path / "a.npz").rename(tmp_path / "recordings.zip"))
