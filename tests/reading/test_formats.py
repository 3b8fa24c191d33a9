"""Files written from the formats' descriptions."""

import dataclasses
import shutil
import socket
import types
from pathlib import Path

import layouts
import numpy as np
import pandas as pd
import pytest
import scipy.io
from layouts import session
from studies import LDA, table, train

import mijax
from mijax.reading.objects import _moabb_run
from mijax.reading.options import ReadOptions

NUMBERS = {"events": {"left": 1, "right": 2}}
EXG = NUMBERS | {"channel_names": ["C3", "Cz", "C4", *"abcde"]}
LAYOUTS = {
    "A01T.gdf": (lambda p, s: layouts.write_graz_gdf(p, s, "2a"), {}),
    "A01E.gdf": (lambda p, s: layouts.write_graz_gdf(p, s, "2a"), {}),
    "B0101T.gdf": (lambda p, s: layouts.write_graz_gdf(p, s, "2b"), {}),
    "B0104E.GDF": (lambda p, s: layouts.write_graz_gdf(p, s, "2b"), {}),
    "A01T.mat": (lambda p, s: layouts.write_bnci(p, [s], "2a"), {}),
    "B01T.mat": (lambda p, s: layouts.write_bnci(p, [s], "2b"), {}),
    "A01T.npz": (layouts.write_2a_npz, {}),
    "A02T.mat": (layouts.write_epochs_mat, {}),
    "v73.MAT": (layouts.write_epochs_mat73, {}),
    "BCICIV_calib_ds1b.mat": (layouts.write_dataset_1, {}),
    "current.csv": (lambda p, s: layouts.write_unicorn(p, s), NUMBERS),
    "current, no header.csv": (lambda p, s: layouts.write_unicorn(p, s, header=False), NUMBERS),
    "older.csv": (lambda p, s: layouts.write_unicorn(p, s, current=False), {}),
    "older, no header.CSV": (lambda p, s: layouts.write_unicorn(p, s, current=False, header=False), {}),
    "OpenBCI-RAW-5.txt": (lambda p, s: layouts.write_openbci(p, s, 5), EXG),
    "OpenBCI-RAW-2.txt": (lambda p, s: layouts.write_openbci(p, s, 2), {"channel_names": EXG["channel_names"]}),
    "BrainFlow-RAW.csv": (layouts.write_brainflow, EXG),
    "generic.csv": (layouts.write_csv, NUMBERS),
    "S001R04.edf": (layouts.write_eegmmidb, {}),
    "a.edf": (lambda p, s: layouts.raw(s).export(p), {}),
    "a.bdf": (lambda p, s: layouts.raw(s).export(p), {}),
    "a.vhdr": (lambda p, s: layouts.raw(s, descriptions=[f"Stimulus/S  {c}" for c in s.codes]).export(p), NUMBERS),
    "a.set": (lambda p, s: layouts.raw(s).export(p), {}),
    "epochs.set": (lambda p, s: layouts.epochs(s).export(p), {}),
    "a_raw.fif": (lambda p, s: layouts.raw(s, first_samp=77).save(p), {}),
    "stim_raw.fif.gz": (layouts.write_stim_fif, NUMBERS),
    "a-epo.fif": (lambda p, s: layouts.epochs(s).save(p), {}),
    "a.xdf": (layouts.write_xdf, {}),
    "jittered.xdfz": (lambda p, s: layouts.write_xdf(p, s, jitter=0.003), {}),
    "AnnS001R01.dat": (layouts.write_bci2000, NUMBERS),
    "float.dat": (lambda p, s: layouts.write_bci2000(p, s, "float32"), NUMBERS),
    "openvibe.csv": (layouts.write_openvibe, {}),
    "muse.csv": (layouts.write_muse, NUMBERS | {"channels": "all"}),
    "emotiv.csv": (layouts.write_emotiv, NUMBERS | {"channels": "all"}),
    "headset.bdf": (layouts.write_unicorn_bdf, NUMBERS),
    "headset.txt": (layouts.write_brainflow_unicorn, NUMBERS),
    "data_set_IVa_al.mat": (layouts.write_iva, {}),
    "continuous.mat": (layouts.write_continuous_mat, NUMBERS),
    "beside_raw.fif": (layouts.write_fif_with_events, NUMBERS),
    "neuroscan.cnt": (layouts.write_neuroscan, NUMBERS),
    "egi.raw": (layouts.write_egi, {"events": {"left": "left", "right": "rght"}, "channel_names": layouts.NAMES}),
    "curry.cdt": (layouts.write_curry, NUMBERS),
    "gtec.mat": (layouts.write_gtec, {}),
    "bids": (layouts.write_bids, {}),
}


def assert_holds(trials, s):
    start = round(-trials.tmin * trials.sfreq)
    assert (trials.channels, trials.sfreq, trials.labels.tolist()) == (("C3", "Cz", "C4"), s.sfreq, s.labels.tolist())
    np.testing.assert_allclose(trials.signals[..., start : start + 4 * s.sfreq], s.trials, atol=0.005)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_loads_to_the_same_trials(name, tmp_path):
    (write, options), s, folder = LAYOUTS[name], session(), tmp_path / "données 1"
    folder.mkdir()
    write(folder / name, s)
    for stray in (".DS_Store", f"._{name}", "README.txt", "S001R04.edf.event", "notes.txt"):
        (folder / stray).write_text("not a recording")
    for path in (folder, folder / name):
        trials = mijax.load(path, **options)
        assert_holds(trials, s)
        assert not trials.source.warnings


@pytest.mark.parametrize(
    ("written", "name"),
    [("a.edf", "a.bdf"), ("a.vhdr", "a.VHDR"), ("a.set", "a.SET"), ("a_raw.fif", "a.FIF"), ("A02T.mat", "a.dat")],
)
def test_content_counts_and_not_the_extension(written, name, tmp_path):
    write, options = LAYOUTS[written]
    write(tmp_path / written, session())
    assert_holds(mijax.load((tmp_path / written).rename(tmp_path / name), **options), session())


@pytest.mark.parametrize("name", ["A01T.gdf", "B0104E.GDF", "A01T.mat", "B01T.mat", "A01T.npz"])
def test_eog_and_artefact_flags_are_kept_and_survive_an_export(name, tmp_path):
    from mijax.reading.formats.npz import export

    LAYOUTS[name][0](tmp_path / name, session())
    export(mijax.load(tmp_path / name, channels="all"), tmp_path / "export.npz")
    trials = mijax.load(tmp_path / "export.npz", drop_flagged=True)
    assert trials.numbers.tolist() == [0, 2, 3, 4, 5] and trials.source.dropped == {"flagged as an artefact": 1}
    assert trials.eog.shape == (5, 3, 1000)
    assert trials.channels[:3] == (("Fz", "FC3", "FC1") if name[0] == "A" else ("C3", "Cz", "C4"))


def test_sessions_of_bnci_files(tmp_path):
    layouts.write_bnci(tmp_path / "B03T.mat", [session(n) for n in range(3)], "2b")
    layouts.write_bnci(tmp_path / "B03E.mat", [session(n) for n in (3, 4)], "2b")
    trials = mijax.load(tmp_path)
    for number in range(5):
        assert_holds(trials.select(["B03"], [number + 1]), session(number))


def test_2a_runs_are_numbered_on_and_its_other_classes_are_counted(tmp_path):
    runs = [dataclasses.replace(session(n), codes=np.array([1, 2, 3, 4, 2, 1])) for n in range(2)]
    layouts.write_bnci(tmp_path / "A01T.mat", runs, "2a")
    trials = mijax.load(tmp_path)
    assert trials.numbers.tolist() == [0, 1, 4, 5, 6, 7, 10, 11] and sum(trials.source.dropped.values()) == 4
    assert mijax.load(tmp_path, classes="all").classes == ("left", "right", "feet", "tongue")
    assert mijax.load(tmp_path, events={"left": 769, "feet": 771}).classes == ("left", "feet")


def test_missing_true_labels_say_where_they_are_published(tmp_path):
    layouts.write_graz_gdf(tmp_path / "B0104E.gdf", session(), "2b", labels=False)
    with pytest.raises(mijax.InputError, match=r"B0104E.gdf.*results/ds2b/true_labels.zip"):
        mijax.load(tmp_path)
    layouts.write_graz_gdf(tmp_path / "B0101T.gdf", session(1), "2b")
    source = mijax.load(tmp_path).source
    assert source.dropped == {"labels are missing": 6} and "true_labels.zip" in source.warnings[0]


def test_trials_over_gaps_lost_samples_and_ends_are_dropped_and_counted(tmp_path):
    s = session()
    layouts.write_graz_gdf(tmp_path / "B0101T.gdf", s, "2b", extra=[(s.cues[2] + 900, 32766)])
    layouts.write_unicorn(tmp_path / "raw.csv", s, offset=300_000, lost=[s.cues[2] + 999, s.cues[3] + 1000])
    for trials in (mijax.load(tmp_path / "B0101T.gdf"), mijax.load(tmp_path / "raw.csv", **NUMBERS)):
        assert trials.numbers.tolist() == [0, 1, 3, 4, 5] and list(trials.source.dropped.values()) == [1]
        np.testing.assert_allclose(trials.cut((0, 4))[0], s.trials[0] - s.trials[0].mean(1, keepdims=True), atol=1e-4)
    assert (
        mijax.load(tmp_path / "raw.csv", span="-5-1", **NUMBERS).source.dropped["it runs past an end of the recording"]
        == 1
    )


def test_dataset_1_leaves_out_the_feet_and_the_second_rate(tmp_path):
    s = session(sfreq=100)
    layouts.write_dataset_1(tmp_path / "BCICIV_calib_ds1a.mat", session(1, sfreq=100), ("left", "foot"))
    layouts.write_dataset_1(tmp_path / "BCICIV_calib_ds1b.mat", s)
    fast = dataclasses.replace(s, signals=s.signals.repeat(10, 1), cues=10 * s.cues, sfreq=1000)
    layouts.write_dataset_1(tmp_path / "BCICIV_calib_ds1b_1000Hz.mat", fast)
    assert_holds(mijax.load(tmp_path / "BCICIV_calib_ds1b_1000Hz.mat"), fast)
    trials = mijax.load(tmp_path)
    assert_holds(trials, s)
    assert any("Subject a imagined left and feet" in warning for warning in trials.source.warnings)
    assert sorted(trials.source.dropped.values()) == [6, 6]


def test_dataset_1_evaluation_files(tmp_path):
    s, labels = session(sfreq=100), np.zeros(50_000)
    layouts.write_dataset_1(tmp_path / "BCICIV_eval_ds1b.mat", s, marks=False)
    with pytest.raises(mijax.InputError, match="published at"):
        mijax.load(tmp_path)
    for cue, code in zip(10 * s.cues, s.codes, strict=True):
        labels[cue : cue + 1000], labels[cue + 1000 : cue + 4500] = np.nan, 2 * code - 3
    scipy.io.savemat(tmp_path / "BCICIV_eval_ds1b_1000Hz_true_y.mat", {"true_y": labels})
    assert_holds(mijax.load(tmp_path), s)


def test_eegmmidb_takes_imagined_fists_and_resamples_128_hz(tmp_path):
    for name, seed, sfreq in [
        ("S001R04", 0, 160),
        ("S001R08", 1, 160),
        ("S001R03", 2, 160),
        ("S001R06", 3, 160),
        ("S088R04", 4, 128),
    ]:
        s = session(seed, sfreq=sfreq)
        if sfreq == 128:
            s.signals[0], slow = 20 * np.sin(2 * np.pi * 10 * np.arange(s.signals.shape[1]) / 128), s
        layouts.write_eegmmidb(tmp_path / name[:4] / f"{name}.edf", s)
    trials = mijax.load(tmp_path)
    assert trials.signals.shape == (18, 3, 640) and trials.numbers.tolist() == [*range(12), *range(6)]
    expected = 20 * np.sin(2 * np.pi * 10 * (slow.cues[1] / 128 + np.arange(640) / 160))
    np.testing.assert_allclose(trials.signals[13, 0, 20:-20], expected[20:-20], atol=0.1)
    assert mijax.load(tmp_path, runs=[6]).classes == ("feet", "fists")


@pytest.mark.parametrize("dataset", ["2a", "2b", "dataset 1", "unicorn"])
def test_a_study_runs_on_a_folder_as_downloaded(dataset, tmp_path):
    for n in range(3):
        s, folder = session(n, count=24), tmp_path / "data" / (f"person {n}" if dataset == "unicorn" else "")
        folder.mkdir(parents=True, exist_ok=True)
        if dataset == "dataset 1":
            layouts.write_dataset_1(folder / f"BCICIV_calib_ds1{'bcg'[n]}.mat", session(n, count=24, sfreq=100))
        elif dataset == "unicorn":
            layouts.write_unicorn(folder / "UnicornRecorder_1.csv", s, current=False, offset=300_000)
        else:
            layouts.write_graz_gdf(folder / (f"A0{n + 1}E.gdf" if dataset == "2a" else f"B0{n + 1}04E.gdf"), s, dataset)
    study = dataclasses.replace(LDA, segments=["1-2"])
    results = table(train(study, mijax.load(tmp_path / "data"), tmp_path / "run", devices=1), "results")
    assert results.n_test.tolist() == [24] * 3 and results.accuracy.mean() > 0.85


def test_trials_from_mne_and_moabb_objects():
    s = session()
    epochs, metadata = layouts.epochs(s), pd.DataFrame({"subject": [1] * 6, "session": "0train", "run": "0"})
    assert_holds(mijax.Trials.from_epochs(epochs, subjects="P1"), s)
    labels = np.char.add(s.labels, "_hand")
    assert_holds(mijax.Trials.from_moabb(s.trials, labels, metadata, channels=layouts.NAMES, sfreq=250), s)
    assert_holds(mijax.Trials.from_moabb(epochs.crop(0).shift_time(3), labels, metadata), s)
    with pytest.raises(mijax.InputError, match="5 labels for 6 trials"):
        mijax.Trials(s.trials, s.labels[:5], "P1", layouts.NAMES, 250)


def test_a_moabb_data_set_by_name(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")  # else MOABB first asks a mirror
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("this test must stay offline"))
    datasets = pytest.importorskip("moabb.datasets", reason="needs the moabb extra")
    s = session()
    early = layouts.raw(dataclasses.replace(s, cues=s.cues - 750), descriptions=np.char.add(s.labels, "_hand"))
    monkeypatch.setattr(datasets.BNCI2014_004, "_get_single_subject_data", lambda *_: {"0train": {"0": early.copy()}})
    assert_holds(mijax.load("moabb:BNCI2014_004", subjects=["1"]), s)
    assert "lasts 4.5 s" in mijax.load("moabb:BNCI2014_004", subjects=["1"], span="0-5").source.warnings[0]
    early.annotations.append(s.cues[1] / s.sfreq, 4.5, "bnci_artifact")
    trials = mijax.load("moabb:BNCI2014_004", subjects=["1"], drop_flagged=True)
    if hasattr(datasets.BNCI2014_004(), "artifact_handling") or not trials.source.warnings:
        assert trials.numbers.tolist() == [0, 2, 3, 4, 5]
    else:
        assert "no artefact marks" in trials.source.warnings[0]


@pytest.mark.parametrize("start", [-0.5, 0, 2])
def test_time_0_of_a_moabb_set_is_its_cue_and_never_the_start_of_a_baseline(start):
    s = session()
    annotated = layouts.raw(dataclasses.replace(s, cues=s.cues + int(min(start, 0) * s.sfreq)))
    dataset = types.SimpleNamespace(interval=[start, start + 5], event_id={"left": 1, "right": 2})
    recording = _moabb_run(annotated, dataset, Path("moabb:Set"), ReadOptions())
    assert [event.sample for event in recording.events] == s.cues.tolist()


def test_subjects_come_from_folders_a_pattern_or_a_manifest_and_never_from_a_guess(tmp_path):
    names = ["ann_day1", "ann_day2", "bo_day10"]
    for seed, name in enumerate(names):
        layouts.write_epochs_mat(tmp_path / f"{name}.mat", session(seed))
    with pytest.raises(mijax.InputError, match=r"Cannot tell whose.*--pattern"):
        mijax.load(tmp_path)
    expected = [("ann", "1"), ("ann", "2"), ("bo", "10")]
    for pattern in ("{subject}_day{session}", "{subject}_day{session}*", "{subject}_day{session}.mat"):
        assert list(mijax.load(tmp_path, pattern=pattern).session_rows()) == expected
    rows = [f"{name}.mat;{subject};{day}" for name, (subject, day) in zip(names, expected, strict=True)]
    (tmp_path / "list.csv").write_text("\n".join(["File;Subject;Session", *rows]))
    assert list(mijax.load(tmp_path, manifest=tmp_path / "list.csv").session_rows()) == expected
    for name in names:
        (tmp_path / name.split("_")[0]).mkdir(exist_ok=True)
        shutil.move(tmp_path / f"{name}.mat", tmp_path / name.split("_")[0])
    trials = mijax.load(tmp_path)
    assert list(trials.session_rows()) == [*expected[:2], ("bo", "1")] and "Each folder" in trials.source.assumptions[0]
    (tmp_path / "ann").rename(tmp_path / "train")
    with pytest.raises(mijax.InputError, match="Cannot tell whose"):
        mijax.load(tmp_path)


def test_a_recording_in_two_formats_counts_once_and_under_two_subjects_is_refused(tmp_path):
    layouts.raw(session()).export(tmp_path / "sub-01_a.edf")
    layouts.raw(session()).save(tmp_path / "sub-01_b_raw.fif")
    trials = mijax.load(tmp_path)
    assert len(trials) == 6 and trials.source.dropped == {"the recording is present twice": 6}
    (tmp_path / "sub-01_a.edf").rename(tmp_path / "sub-02_a.edf")
    with pytest.raises(mijax.InputError, match="same trials under two subjects"):
        mijax.load(tmp_path)


def test_2a_as_both_gdf_and_bnci_counts_once(tmp_path):
    s = session(count=8)
    halves = [dataclasses.replace(s, cues=s.cues[half], codes=s.codes[half]) for half in (slice(4), slice(4, 8))]
    layouts.write_graz_gdf(tmp_path / "A01T.gdf", s, "2a")
    layouts.write_bnci(tmp_path / "A01T.mat", halves, "2a")
    assert_holds(mijax.load(tmp_path), s)
    layouts.write_bnci(tmp_path / "A01T.mat", halves[1:], "2a")
    with pytest.raises(mijax.InputError, match="both hold subject A01, session 1"):
        mijax.load(tmp_path)


def test_exports_named_like_bnci_files_beside_strays(tmp_path):
    layouts.write_epochs_mat(tmp_path / "B01T.mat", session(0))
    layouts.write_epochs_mat(tmp_path / "B01E.mat", session(1))
    scipy.io.savemat(tmp_path / "montage.mat", {"xy": np.ones((3, 2))})
    (tmp_path / "NOTES").write_text("MATLAB scripts made these")
    trials = mijax.load(tmp_path)
    assert list(trials.session_rows()) == [("B01", "E"), ("B01", "T")] and "montage.mat" in trials.source.warnings[0]


def test_flat_channels_and_volts_get_a_warning(tmp_path):
    s = session()
    s.signals[1] = 5
    layouts.write_epochs_mat(tmp_path / "a.mat", dataclasses.replace(s, signals=s.signals * 1e-6))
    warnings = " ".join(mijax.load(tmp_path).source.warnings)
    assert "Channel Cz is flat" in warnings and "Implausible amplitude" in warnings
    assert_holds(mijax.load(tmp_path, units="V"), s)


def test_assumptions_about_an_export_can_be_overridden(tmp_path):
    layouts.write_epochs_mat(tmp_path / "a.mat", s := session())
    trials = mijax.load(tmp_path, sfreq=200, tmin=-1, channels=["C4", "Pz", "C3"], events={"left": 2, "right": 1})
    assert (trials.sfreq, trials.span, trials.channels) == (200, (-1, 4), ("C4", "Pz", "C3"))
    assert (trials.labels != s.labels).all()
    np.testing.assert_allclose(trials.signals, s.trials, atol=1e-4)
    np.testing.assert_allclose(mijax.load(tmp_path, channels=["c4", "c3"]).signals, s.trials[:, [2, 0]], atol=1e-4)


def test_unknown_events_are_listed(tmp_path):
    layouts.write_csv(tmp_path / "a.csv", session())
    with pytest.raises(mijax.InputError, match=r"'1' × 3, '2' × 3.*--events"):
        mijax.load(tmp_path)
    with pytest.raises(mijax.InputError, match="no trial of right"):
        mijax.load(tmp_path, events={"left": 1, "right": 7})


@pytest.mark.parametrize("name", [name for name in LAYOUTS if name != "bids"])
def test_a_damaged_file_gives_a_result_or_an_error_that_names_it(name, tmp_path):
    (write, options), path = LAYOUTS[name], tmp_path / name
    write(path, session())
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for content in (whole[: len(whole) // 2], whole[:300], whole[:20], whole[:200] + rng.bytes(3000)):
        path.write_bytes(content)
        try:
            assert len(mijax.load(path, **options)) <= 6
        except mijax.InputError as error:
            assert path.stem in str(error)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b"", "empty"),
    ],
)
@pytest.mark.parametrize("name", ["A01T.gdf", "a.csv"])
def test_what_a_failed_download_leaves(content, words, name, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(mijax.InputError, match=f"{name}.*{words}"):
        mijax.load(tmp_path)


def test_nothing_is_unpickled_and_nothing_too_large_is_read(tmp_path, trials_file, monkeypatch):
    np.savez(tmp_path / "a.npz", **dict(np.load(trials_file)) | {"labels": np.array(["left"], object)})
    with pytest.raises(mijax.InputError, match="unpickles nothing"):
        mijax.load(tmp_path)
    monkeypatch.setenv("MIJAX_MEMORY_GB", "0.001")
    with pytest.raises(mijax.InputError, match=r"the limit is 0\.001 GB"):
        mijax.load(trials_file)
