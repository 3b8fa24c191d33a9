"""A checkpoint for one person, and a stream of their samples."""

import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from studies import LDA, checkpoint_of, command, train

import mijax
from mijax.methods import fine_tuning
from mijax.reading.formats.npz import export


@pytest.fixture(scope="module")
def aligned(trials, tmp_path_factory):
    out = train(dataclasses.replace(LDA, align=True), trials, tmp_path_factory.mktemp("aligned"), "sim01")
    return mijax.load_checkpoint(checkpoint_of(out, "bandpower-lda"))


@pytest.fixture(scope="module")
def person(trials):
    return trials.select(["sim01"], ["1"])


def test_fine_tuning_finds_the_weights_that_scipy_finds_most_probable(aligned, person):
    few = person.take(np.concatenate([np.flatnonzero(person.labels == x)[:n] for x, n in (("left", 4), ("right", 9))]))
    few = dataclasses.replace(few, labels=np.roll(few.labels, 2))  # Wrong labels give it something to learn.
    before, after = aligned._fitted, aligned.adapt(few)._fitted
    x = np.asarray(before.scaled(before.features(after.preparation.segments(few)))).reshape(13, -1)
    x, labels = np.c_[x, np.ones(13)].astype(float), (few.labels == "right").astype(int)
    start, found = (np.r_[f.weights["head/kernel"], [f.weights["head/bias"]]] for f in (before, after))
    variance = fine_tuning.CLOSED_FORM_SPREAD**2 / (2 * (x[: fine_tuning.PROBED_TRIALS] ** 2).sum(1).mean())

    def cost(change):
        logs = special.log_softmax(x @ (start + change.reshape(start.shape)), 1)[np.arange(13), labels]
        return -logs @ (13 / 2 / np.bincount(labels))[labels] + change @ change / 2 / variance

    expected = optimize.minimize(cost, np.zeros(start.size)).x.reshape(start.shape)
    assert np.linalg.norm(found - start - expected) < 0.06 * np.linalg.norm(expected)


def test_an_adapted_checkpoint_is_like_any_other(aligned, person, tmp_path, capsys):
    export(person.take(np.arange(12)), tmp_path / "first.npz")
    export(person.take(np.arange(12, 15)), tmp_path / "later.npz")
    for name, flags in (("tuned", ()), ("only aligned", ("--unlabelled",))):
        assert command("adapt", aligned.path, tmp_path / "first.npz", "--out", tmp_path / name, *flags) == 0
        assert command("predict", tmp_path / name, tmp_path / "later.npz", "--out", tmp_path / f"{name}.csv") == 0
        assert command("inspect", tmp_path / name) == 0
    assert "Aligned and fine-tuned on 12 trials of sim01" in capsys.readouterr().out
    first, later = person.signals[:12], person.signals[12:15]
    expected = aligned.predict(later, calibration=first)[:, 0]
    assert list(pd.read_csv(tmp_path / "only aligned.csv").p_left) == pytest.approx(list(expected), abs=1e-5)
    tuned, unstored = mijax.load_checkpoint(tmp_path / "tuned"), aligned.adapt(first, person.labels[:12])
    assert tuned.predict(later[0]) == pytest.approx(unstored.predict(later[0]), abs=1e-5)
    assert (tuned.trials_to_align, tuned.trained_on) == (0, ("sim02", "sim03", "sim01"))
    assert tuned.predict_sliding(later[0])[1][0] == pytest.approx(tuned.predict(later[0]), abs=1e-5)
    assert command("adapt", aligned.path, tmp_path / "first.npz", "--out", tmp_path / "tuned") == 2
    assert "exists already" in capsys.readouterr().err


def test_what_cannot_adapt_a_model_is_refused(aligned, person, trials, finished):
    strict = mijax.load_checkpoint(checkpoint_of(finished, "bandpower-lda"))
    for cause, call in {
        "holds 3 subjects": lambda: aligned.adapt(trials),
        "at least 10 trials, and got 9": lambda: aligned.adapt(person.take(np.arange(9))),
        "No usable trial is labelled right": lambda: aligned.adapt(person.take(person.labels == "left")),
        "the classes feet": lambda: aligned.adapt(person.signals, ["feet"] * 30),
        "a label for each of the 30": lambda: aligned.adapt(person.signals),
        "trained without --align": lambda: strict.adapt(person, unlabelled=True),
    }.items():
        with pytest.raises(mijax.InputError, match=cause):
            call()


@pytest.mark.parametrize(("step", "sfreq"), [(0.25, 250), (0.33, 160), (3.1, 250)])
def test_a_stream_gives_the_sliding_windows_exactly_however_it_is_cut(aligned, finished, person, step, sfreq):
    recording, rng = np.concatenate(person.signals[:12], 1)[::-1].copy(), np.random.default_rng(0)
    recording[1, 6500] = np.nan
    options = {"step": step, "sfreq": sfreq, "channels": ["C4", "Cz", "C3"]}
    for checkpoint in [aligned, mijax.load_checkpoint(checkpoint_of(finished, "tfoc"))][: 1 + (step > 3)]:
        times, probabilities = checkpoint.predict_sliding(recording, **options)
        assert np.isfinite(probabilities).any() and np.isnan(probabilities).any()
        for cuts in (np.sort(rng.integers(0, 12000, 40)), [0, 0, *range(400, 900), 12000]):
            stream = checkpoint.stream(**options)
            parts = list(zip(*map(stream.push, np.split(recording, cuts, 1)), strict=True))
            np.testing.assert_array_equal(np.concatenate(parts[0]), times)
            np.testing.assert_array_equal(np.concatenate(parts[1]), probabilities)


def test_a_stream_keeps_neither_its_past_nor_the_callers_buffer(aligned, person):
    stream, buffer, sizes = aligned.stream(step=2), np.zeros((3, 700)), []
    expected = aligned.predict_sliding(np.concatenate(list(person.signals[:, :, :700]) * 4, 1), step=2)[1][-1]
    tracemalloc.start()
    for _ in range(4):
        for trial in person.signals:
            buffer[:] = trial[:, :700]
            latest = stream.push(buffer)[1]
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    np.testing.assert_array_equal(latest[-1], expected)
    assert sizes[-1] - sizes[0] < person.signals[:, :, :700].nbytes / 4


def test_a_sliding_window_within_a_cued_trial_gets_its_label(finished, person, tmp_path, capsys):
    signals, markers = np.concatenate(person.signals[:4], 1), np.zeros(4000, int)
    markers[[250, 2000]] = 1, 2
    pd.DataFrame(dict(zip(person.channels, signals, strict=True)) | {"marker": markers}).to_csv(
        tmp_path / "live.csv", index=False
    )
    flags = ["--sliding", "--step", 1, "--sfreq", 250, "--events", "left=1", "right=2", "--out", tmp_path / "out.csv"]
    assert command("predict", checkpoint_of(finished, "bandpower-lda"), tmp_path / "live.csv", *flags) == 0
    labelled = pd.read_csv(tmp_path / "out.csv").set_index("time").label.dropna().to_dict()
    assert labelled == dict.fromkeys([3, 4, 5], "left") | dict.fromkeys([10, 11, 12], "right")
    assert "on 6 labelled windows" in capsys.readouterr().out
