"""Where cues stand and how they are written. Every marker is a trial or a counted drop."""

import layouts
import numpy as np
import pandas as pd
import pytest
import scipy.io
from layouts import NAMES, session

import mijax

S = session()
NUMBERS = {"left": 1, "right": 2}
PULSES, HELD = S.trigger(1), S.trigger(1000)


def write(path, signals=S.signals, **columns):
    pd.DataFrame(dict(zip(NAMES, signals, strict=True)) | columns).to_csv(path / "a.csv", index=False)


def spelled(trigger, idle, left, right):
    return np.array([idle, left, right])[trigger.astype(int)]


def assert_whole(trials):
    assert trials.labels.tolist() == S.labels.tolist() and list(trials.channels) == NAMES
    np.testing.assert_allclose(trials.signals, S.trials, atol=1e-4)
    assert not trials.source.dropped and not trials.source.warnings


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("MarkerValueInt", spelled(PULSES, "", "1", "2"), {"events": NUMBERS}),
        ("marker", spelled(PULSES, "", "0", "1"), {"events": {"left": 0, "right": 1}}),
        ("Marker1", spelled(PULSES, "-1", "0", "1"), {"events": {"left": 0, "right": 1}}),
        ("label", spelled(HELD, "0", "-1", "1"), {"events": {"left": -1, "right": 1}}),
        ("Class", spelled(HELD, "rest", "Left Hand", "RIGHT"), {}),
        ("event", spelled(PULSES, "0", "768:769", "770;33282"), {}),
        ("annotation", spelled(PULSES, "n/a", "beep;left", "right|beep"), {}),
        ("Pfeil", PULSES, {"events": NUMBERS, "marker_column": "pfeil"}),
        ("Pfeil", PULSES, {"events": NUMBERS, "marker_column": "4"}),
        ("", PULSES, {"events": NUMBERS}),
    ],
)
def test_a_marker_column(name, cells, options, tmp_path):
    write(tmp_path, **{name: cells})
    assert_whole(mijax.load(tmp_path, sfreq=250, channels="all", **options))


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        (
            {"arrow": PULSES, "said": spelled(HELD, "no", "a", "b"), "EMG": S.signals[0]},
            {},
            "in 'said' or 'arrow', name",
        ),
        ({"marker": PULSES}, {"marker_column": "arrow"}, "no column or channel called 'arrow'. It has C3"),
        ({"marker": PULSES}, {"events": {"left": 0, "right": 1}}, "0 a class, but it fills most"),
    ],
)
def test_where_cues_are_unclear_the_message_names_the_way_on(columns, options, words, tmp_path):
    write(tmp_path, **columns)
    with pytest.raises(mijax.InputError, match=words):
        mijax.load(tmp_path, sfreq=250, **options)


def test_trials_back_to_back(tmp_path):
    signals, labels = np.hstack(S.trials), np.repeat(S.codes - 1, 1000)
    assert (np.diff(S.codes) == 0).any()
    options = {"sfreq": 250, "channels": "all", "events": {"left": 0, "right": 1}}
    write(tmp_path, signals, label=labels, trial_no=np.arange(6).repeat(1000))
    assert_whole(mijax.load(tmp_path, **options))
    with pytest.raises(mijax.InputError, match="shorter than the trial"):
        mijax.load(tmp_path, span="0-5", **options)
    write(tmp_path, signals, label=labels)
    assert "only its start is a cue" in mijax.load(tmp_path, **options).source.warnings[0]


@pytest.mark.parametrize("seed", range(5))
def test_every_marker_is_a_trial_or_a_counted_drop(seed, tmp_path):
    rng, trigger = np.random.default_rng(seed), np.zeros(S.signals.shape[1])
    rows = rng.choice(len(trigger) - 10, 40, replace=False)
    trigger[rows], trigger[rows[:8] + rng.integers(1, 8, 8)] = rng.integers(1, 3, 40), 1
    write(tmp_path, marker=trigger)
    trials = mijax.load(tmp_path, sfreq=250, events=NUMBERS, span="0-0.5")
    assert len(trials) + sum(trials.source.dropped.values()) == np.count_nonzero(trigger)


def test_cues_in_two_places_count_once_or_get_a_warning(tmp_path):
    for delay, count in [(2, 6), (100, 12)]:
        annotations = list(zip((S.cues + delay) / 250, S.codes, strict=True))
        signals, limits = np.vstack([S.signals, PULSES]), [3276.7] * 3 + [32767]
        layouts.write_edf(
            tmp_path / "a.edf", signals, [*NAMES, "MARKER"], 250, None, annotations, ["uV"] * 3 + [""], limits
        )
        trials = mijax.load(tmp_path, events=NUMBERS)
        assert (len(trials), bool(trials.source.warnings), trials.source.dropped) == (count, count == 12, {})
    assert len(mijax.load(tmp_path, events=NUMBERS, marker_column="marker")) == 6


def test_xdf_streams_are_chosen_and_never_guessed(tmp_path):
    stamps = 1000 + np.arange(S.signals.shape[1]) / 250
    more = layouts.xdf_stream(3, "Amp", stamps, 0 * S.signals, 250, NAMES) + layouts.xdf_stream(4, "Empty", [], [])
    layouts.write_xdf(tmp_path / "a.xdf", S, more=more + layouts.xdf_stream(5, "Answers", [1009.0], ["left"]))
    for stream in (None, "amp"):
        with pytest.raises(mijax.InputError, match=r"Amp \(number 1\), Amp \(number 3\).*--stream"):
            mijax.load(tmp_path, stream=stream)
    assert "Answers and Cues" in mijax.load(tmp_path, stream="1").source.warnings[0]
    assert_whole(mijax.load(tmp_path, stream=["1", "Cues"]))
    assert_whole(mijax.load(tmp_path, stream="1", marker_column="cues"))


def test_a_spellers_targets(tmp_path):
    layouts.write_bci2000(tmp_path / "a.dat", S, targets=[2])
    assert_whole(mijax.load(tmp_path, events={"left": "nontarget", "right": "target"}))
    assert mijax.load(tmp_path, paradigm="p300").classes == ("nontarget", "target")


def test_the_withheld_labels_of_iva(tmp_path):
    layouts.write_iva(tmp_path / "data_set_IVa_aw.mat", S, known=4)
    assert mijax.load(tmp_path).source.dropped == {"labels are missing": 2}
    scipy.io.savemat(tmp_path / "true_labels_aw.mat", {"true_y": 3 - S.codes})
    assert "contradicts" in mijax.load(tmp_path).source.warnings[0]
    scipy.io.savemat(tmp_path / "true_labels_aw.mat", {"true_y": S.codes})
    assert_whole(mijax.load(tmp_path))


def test_bids_tasks_sidecars_and_onsets(tmp_path):
    folder = tmp_path / "sub-1" / "eeg"
    folder.mkdir(parents=True)
    for task, s in (("imagery", S), ("execution", session(1)), ("rest", session(2))):
        layouts.write_edf(
            folder / f"sub-1_task-{task}_eeg.edf", np.vstack([s.signals, s.signals[0]]), [*NAMES, "X"], 250
        )
        rows = [f"{cue / 250}\t4\t{label}" for cue, label in zip(s.cues, s.labels, strict=True) if task != "rest"]
        rows += ["n/a\tn/a\tleft"] * (task != "rest") + ["1\t0\tAugen öffnen"]
        (folder / f"sub-1_task-{task}_events.tsv").write_text(
            "\n".join(["onset\tduration\tstim_type", *rows]), "cp1252"
        )
        channels = "name\ttype\tstatus\nC3\tEEG\tgood\nCz\tEEG\tbad\nC4\tEEG\tgood\nX\tECG\tgood\n"
        (folder / f"sub-1_task-{task}_channels.tsv").write_text(channels)
    with pytest.raises(mijax.InputError, match=r"execution, imagery, rest.*--task"):
        mijax.load(tmp_path)
    with pytest.raises(mijax.InputError, match="Did you mean 'imagery'"):
        mijax.load(tmp_path, task="imagary")
    trials = mijax.load(tmp_path, task="Imagery", channels="all")
    np.testing.assert_allclose(trials.signals, S.trials, atol=0.06)
    assert trials.source.dropped == {"its onset is n/a": 1} and "marks Cz as bad" in trials.source.warnings[0]
    assert len(mijax.load(tmp_path, task=["imagery", "execution"])) == 12
    (folder / "sub-1_task-execution_eeg.edf").unlink()
    assert len(mijax.load(tmp_path)) == 6  # a task without trials is nothing to pool
