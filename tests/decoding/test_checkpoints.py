"""Predicting with checkpoints, and inspecting them."""

import contextlib
import dataclasses
import json
import shutil

import layouts
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import signal
from studies import LDA, checkpoint_of, command, table, train

import mijax
from mijax.storage.checkpoint import read_arrays, read_record, write_checkpoint

METHODS = ["tfoc", "bandpower-lda"]


@pytest.fixture(scope="module", params=METHODS)
def checkpoint(request, finished, tmp_path_factory):
    return mijax.load_checkpoint(
        shutil.copytree(checkpoint_of(finished, request.param), tmp_path_factory.mktemp("moved") / "é 1")
    )


@pytest.fixture(scope="module")
def lda(finished):
    return checkpoint_of(finished, "bandpower-lda")


def inspected(capsys, *arguments):
    assert command("inspect", *arguments, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_predict_reproduces_the_studys_probabilities(checkpoint, finished, trials, trials_file, tmp_path):
    assert (
        command("predict", checkpoint.path, trials_file, "--subjects", "sim01", "--out", tmp_path / "predictions.csv")
        == 0
    )
    ours, key = table(tmp_path), read_record(checkpoint.path)["key"]
    assert list(ours) == ["subject", "session", "trial", "label", "predicted", "p_left", "p_right"]
    theirs = table(finished).query(f"checkpoint == 'checkpoints/{key}'")[list(ours)].reset_index(drop=True)
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-4)
    np.testing.assert_allclose(checkpoint.predict(trials.signals[3]), theirs.iloc[3, -2:].astype(float), atol=1e-4)


def test_channels_are_reordered_and_rates_converted(checkpoint, trials):
    signals = trials.signals[:20].astype(np.float64)
    expected = checkpoint.predict(signals)
    shuffled = checkpoint.predict(signals[:, [2, 1, 1, 0]] + 300_000, channels=["EEG-C4", "Pz", "cz", "C3.."])
    np.testing.assert_allclose(shuffled, expected, atol=1e-4)
    np.testing.assert_allclose(
        checkpoint.predict(signal.resample(signals, 2048, axis=2), sfreq=512), expected, atol=0.05
    )
    for bad, options, words in [
        (signals, {"channels": ["C3", "Cz", "Pz"]}, "no channel C4"),
        (signals[:, :2], {}, "channels C3, Cz, C4"),
        (signals[..., :100], {}, "outside the trials"),
        (signals * np.nan, {}, "NaN"),
    ]:
        with pytest.raises(mijax.InputError, match=words):
            checkpoint.predict(bad, **options)


@pytest.mark.parametrize("sfreq", [250, 160])
def test_a_sliding_window_uses_only_past_samples(checkpoint, sfreq):
    signals = layouts.session(count=2, sfreq=sfreq).signals
    times, probabilities = checkpoint.predict_sliding(signals, step=0.5, sfreq=sfreq)
    assert times.tolist() == np.arange(2, 18.1, 0.5).tolist()
    np.testing.assert_allclose(
        probabilities[8], checkpoint.predict(signals[:, 4 * sfreq : 6 * sfreq], sfreq=sfreq), atol=1e-4
    )
    signals[:, 6 * sfreq :] = np.nan
    changed = checkpoint.predict_sliding(signals, step=0.5, sfreq=sfreq)[1]
    assert (changed[:9] == probabilities[:9]).all() and np.isnan(changed[9:]).all()


def test_predict_on_files_without_labels_or_cues(lda, tmp_path):
    s, out = layouts.session(), tmp_path / "predictions.csv"
    expected = mijax.load_checkpoint(lda).predict(s.trials)[:, 0]
    layouts.write_graz_gdf(tmp_path / "A01E.gdf", s, "2a", labels=False)
    scipy.io.savemat(tmp_path / "new.mat", {"data": s.trials.transpose(2, 1, 0)})
    for name in ("marked.csv", "timed.csv"):
        layouts.write_csv(tmp_path / name, s)
    (tmp_path / "timed_events.csv").write_text("\n".join(map(str, ["sample", *s.cues])))
    for name, *flags in (["A01E.gdf"], ["new.mat"], ["timed.csv"], ["marked.csv", "--events", "?=1", "?=2"]):
        assert command("predict", lda, tmp_path / name, "--out", out, *flags) == 0
        assert table(tmp_path).label.isna().all()
        np.testing.assert_allclose(table(tmp_path).p_left, expected, atol=1e-4)
    layouts.write_unicorn(tmp_path / "live.csv", s, lost=[2600])
    assert command("predict", lda, tmp_path / "live.csv", "--sliding", "--step", 1, "--out", out) == 0
    windows = table(tmp_path).set_index("time")
    assert windows.p_left[6] == pytest.approx(expected[0], abs=1e-4)
    assert windows.index[windows.predicted.isna()].tolist() == [11, 12]
    assert command("predict", lda, tmp_path / "new.mat", "--out", tmp_path / "live.csv") == 2


def test_saliency_peaks_at_the_planted_channels_band_and_interval(checkpoint, trials_file, tmp_path, capsys):
    facts = inspected(capsys, checkpoint.path, "--data", trials_file, "--out", tmp_path / "saliency.png")
    peak = facts["saliency"]["peak"]
    assert peak["channel"] in ("C3", "C4") and 1 <= peak.get("time", 1) <= 2
    assert 7.5 <= peak["frequency"] <= 13 or 18 <= peak["frequency"] <= 25
    assert facts["saliency"]["held_out"] and (tmp_path / "saliency.png").read_bytes().startswith(b"\x89PNG")
    assert facts["split"] == {
        "training": {"sim02": 54, "sim03": 54},
        "validation": {"sim02": 6, "sim03": 6},
        "test": {"sim01": 60},
    }


def test_inspect_finds_dead_units_and_non_finite_values_and_compares(finished, tmp_path, capsys):
    path = checkpoint_of(finished, "tfoc")
    record = read_record(path)
    arrays = read_arrays(path, record)
    weights = {name: x.copy() for name, x in arrays["weights"].items()}
    weights["conv/0/bias"][:5], weights["head/kernel"][0, 0] = -1e6, np.nan
    write_checkpoint(tmp_path / "spoilt", record | {"seed": 7}, arrays | {"weights": weights}, "")
    facts = inspected(capsys, path, tmp_path / "spoilt")
    sound, spoilt = ({layer["name"]: layer for layer in side["layers"]} for side in facts["checkpoints"])
    assert (sound["conv/0"]["dead_units"], spoilt["conv/0"]["dead_units"], spoilt["head"]["non_finite"]) == (0, 5, 1)
    assert sound["conv/1"]["parameters"] == 9248 and sound["dense"]["norm"] <= sound["dense"]["max_norm"] == 3
    assert facts["differences"] == {"seed": [0, 7]} and facts["layers"][0]["cosine"] == pytest.approx(1)


def test_inspect_lists_a_run_and_prints_every_view(finished, lda, tmp_path, capsys):
    out = shutil.copytree(finished, tmp_path / "run")
    shutil.rmtree(checkpoint_of(out, "tfoc"))
    jobs = inspected(capsys, out)["jobs"]
    assert [job["state"] for job in jobs] == ["waiting"] + ["done"] * 5
    assert [job["accuracy"] for job in jobs[1:]] == pytest.approx(table(finished, "results").accuracy[1:].tolist())
    for arguments, words in [
        ([out], "1 waiting, 5 done"),
        ([lda], "44 parameters"),
        ([lda, checkpoint_of(out, METHODS[1], "sim02")], "cosine"),
    ]:
        assert command("inspect", *arguments) == 0 and words in capsys.readouterr().out


def truncate_arrays(path):
    for file in (path / "arrays").rglob("d/*"):
        file.write_bytes(file.read_bytes()[:10])


def edit_record(**changes):
    return lambda path: (path / "job.json").write_text(json.dumps(read_record(path) | changes))


def edit_cell(**changes):
    return lambda path: edit_record(cell=read_record(path)["cell"] | changes)(path)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (truncate_arrays, "damaged"),
        (lambda path: shutil.rmtree(path / "arrays"), "damaged"),
        (lambda path: (path / "job.json").write_text("[]"), "damaged"),
        (edit_record(checksums={"arrays/_METADATA": "0"}), "does not match its checksum"),
        (edit_record(format=3), "has format 3, and this mijax reads up to format 2"),
        (edit_cell(notch=50), "a setting that this mijax does not know (notch)"),
        (edit_cell(model={"width": 3}), "another model"),
        (edit_record(fingerprint={"digest": "0"}), "another model"),
        (shutil.rmtree, "no such checkpoint"),
    ],
)
def test_a_damaged_or_newer_checkpoint_gets_a_clear_message(lda, tmp_path, damage, words, capsys):
    damage(shutil.copytree(lda, tmp_path / "copy"))
    assert command("inspect", tmp_path / "copy") == 2 and words in capsys.readouterr().err


def test_a_run_stands_for_its_final_model_only_if_it_has_exactly_one(finished, trials, tmp_path):
    with pytest.raises(mijax.InputError, match="Add --final-model"):
        mijax.load_checkpoint(finished)
    study = dataclasses.replace(LDA, final_model=True)
    final = mijax.load_checkpoint(train(study, trials, tmp_path))
    assert final.trained_on == ("sim01", "sim02", "sim03")
    shutil.rmtree(final.path)
    with pytest.raises(mijax.InputError, match="not trained yet"):
        mijax.load_checkpoint(tmp_path)
    with pytest.raises(mijax.InputError, match="2 final models"):
        mijax.load_checkpoint(train(dataclasses.replace(study, seeds=[0, 1]), trials, tmp_path))


def test_trials_are_cut_by_their_own_start(checkpoint, trials):
    few = trials.take(np.arange(4))
    early = dataclasses.replace(few, signals=np.pad(few.signals, ((0, 0), (0, 0), (125, 0))), tmin=-0.5)
    np.testing.assert_array_equal(checkpoint.predict(early), checkpoint.predict(few))


def test_epochs_are_converted_and_volts_or_a_flat_channel_get_a_warning(lda, trials):
    checkpoint, signals = mijax.load_checkpoint(lda), trials.signals[:8]
    early = np.pad(signals[:, ::-1], ((0, 0), (0, 0), (50, 0))) * 1e-6
    epochs = mne.EpochsArray(early, mne.create_info(["C4", "Cz", "C3"], 250, "eeg"), tmin=-0.2)
    np.testing.assert_allclose(checkpoint.predict(epochs), checkpoint.predict(signals), atol=1e-4)
    for wrong, words in (
        (signals * 1e-6, "Implausible amplitude"),
        (signals * [[1], [0], [1]], "Cz is flat (in|or railed)"),
    ):
        with pytest.warns(UserWarning, match=words):
            checkpoint.predict(wrong)
        with pytest.warns(UserWarning, match=words):
            checkpoint.predict(mijax.Trials(wrong, "", "new", trials.channels, 250))
        with pytest.warns(UserWarning, match=words):
            checkpoint.predict_sliding(wrong[0])


def test_predict_reads_new_files_as_the_study_was_told_unless_they_state_otherwise(tmp_path, capsys):
    sessions = [layouts.session(seed, 20, sfreq=100) for seed in range(2)]
    for number, s in enumerate(sessions):
        (tmp_path / "data" / f"p{number}").mkdir(parents=True)
        early = np.stack([s.signals[::-1, cue - 100 : cue + 300] for cue in s.cues])
        scipy.io.savemat(tmp_path / "data" / f"p{number}" / "a.mat", {"data": 1e-3 * early.T, "label": 3 - s.codes})
    told = {"sfreq": 100, "tmin": -1, "channel_names": ["C4", "Cz", "C3"], "units": "mV"}
    trials = mijax.load(tmp_path / "data", events={"left": 2, "right": 1}, **told)
    path = checkpoint_of(train(LDA, trials, tmp_path / "run", "p0"), "bandpower-lda", "p0")
    layouts.raw(sessions[0]).save(tmp_path / "p0_raw.fif")
    for new in (tmp_path / "data" / "p0", tmp_path / "p0_raw.fif"):
        assert command("predict", path, new, "--out", tmp_path / "predictions.csv") == 0
        columns = ["label", "p_left"]
        pd.testing.assert_frame_equal(table(tmp_path)[columns], table(tmp_path / "run")[columns], atol=1e-3)
        assert ("as the study's were: --sfreq 100" in capsys.readouterr().err) == new.is_dir()


def test_a_path_with_brackets_holds_a_whole_checkpoint_and_an_unmerged_one_opens(lda, tmp_path):
    record = read_record(lda)
    arrays, folder = read_arrays(lda, record), tmp_path / "results [v2]"
    folder.mkdir()
    write_checkpoint(folder / "job", record, arrays, "")
    assert (folder / "job" / "arrays" / "manifest.ocdbt").exists()
    with pytest.MonkeyPatch.context() as patch:  # The first releases wrote straight into such a path.
        patch.setattr("mijax.storage.checkpoint._plainly_named", contextlib.nullcontext)
        patch.setattr("mijax.storage.checkpoint.LARGEST_PACKED", 0)
        write_checkpoint(folder / "unmerged", record, arrays, "")
    for name in ("job", "unmerged"):
        weights = mijax.load_checkpoint(folder / name)._fitted.weights
        np.testing.assert_array_equal(weights["head/kernel"], arrays["weights"]["head/kernel"])
