"""A decoder on signal that goes wrong, and on MNE's objects."""

import dataclasses
import warnings

import mne
import numpy as np
import pytest
from studies import LDA, train

import mijax

NEW = mijax.simulate(1, 1, 40, seed=7)
X = NEW.signals[..., :500]


@pytest.fixture(scope="module")
def decoders(trials, tmp_path_factory):
    studies = (dataclasses.replace(LDA, align=align, final_model=True) for align in (False, True))
    return [mijax.load_checkpoint(train(study, trials, tmp_path_factory.mktemp("run"), "final")) for study in studies]


def told(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), [str(x.message) for x in caught]


def streamed(checkpoint, x, step=2):
    """Chunk by chunk, which must give what the whole recording gives, warnings included."""
    stream, recording = checkpoint.stream(step=step), np.concatenate(list(x), 1)
    chunks = np.array_split(recording, 97, 1)
    found, texts = told(lambda: np.concatenate([stream.push(chunk)[1] for chunk in chunks]))
    (_, whole), same = told(checkpoint.predict_sliding, recording, step=step)
    np.testing.assert_array_equal(found, whole)
    assert texts == same
    return found, texts


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("fault", ["rail", "zero", "wild", "volts"])
def test_a_stream_warns_once_predicts_nothing_meanwhile_and_recovers(decoders, aligned, fault):
    x, hit = X.copy(), np.s_[15:20]
    if fault == "volts":
        x[hit] *= 1e-6
    else:
        x[hit, 2] = {"rail": 187_500, "zero": 0, "wild": 1e3 * x[hit, 2]}[fault]
    found, texts = streamed(decoders[aligned], x)
    assert np.isnan(found[hit]).all() and len(texts) == 1 and ("volts" if fault == "volts" else "C4") in texts[0]
    np.testing.assert_allclose(
        np.delete(found, hit, 0), streamed(decoders[aligned], np.delete(X, hit, 0))[0], atol=1e-6
    )


def test_a_rail_that_slides_through_the_windows_is_one_fault(decoders):
    x = X[:8].copy()
    x[3:5, 0] = 187_500
    found, texts = streamed(decoders[0], x, step=0.1)
    ends = 2 + np.arange(len(found)) / 10
    assert len(texts) == 1 and (np.isnan(found[:, 0]) == ((ends > 6.01) & (ends < 11.99))).all()


def test_an_aligned_stream_counts_the_windows_that_it_has_seen(decoders):
    x = X[:30].copy()
    x[:12] = np.nan
    assert np.isfinite(streamed(decoders[1], x)[0][:, 0]).tolist() == [False] * 21 + [True] * 9
    assert np.isfinite(streamed(decoders[1], X, step=6)[0][:, 0]).argmax() == 9


def test_a_channel_that_was_flat_in_training_is_no_fault(trials, tmp_path):
    gains = np.array([[1], [0], [1]], np.float32)
    flat = dataclasses.replace(trials, signals=trials.signals * gains)
    checkpoint = mijax.load_checkpoint(train(dataclasses.replace(LDA, final_model=True), flat, tmp_path, "final"))
    for _ in ("as it is stored now", "as version 0.1.0 stored it"):
        found, texts = streamed(checkpoint, X[:5] * gains)
        assert np.isfinite(found).all() and not texts
        checkpoint._record.pop("flat", None)


def test_a_pop_does_not_decide_a_calibration(decoders):
    first = X[:20].copy()
    first[3, 0, 250:] += 5000 * np.exp(-np.arange(250) / 15)
    adapted, texts = told(decoders[1].adapt, first, unlabelled=True)
    expected = decoders[1].adapt(np.delete(first, 3, 0), unlabelled=True).predict(X[20:])
    np.testing.assert_allclose(adapted.predict(X[20:]), expected, atol=1e-6)
    assert "leaves out 1 trial" in texts[0]
    assert "no longer fit" in told(adapted.predict, 6 * X[20:])[1][0]
    assert ["no longer fit" in text for text in streamed(adapted, 6 * X)[1]] == [True]


def test_sessions_of_one_class_get_a_warning_that_points_at_the_caller(decoders):
    with pytest.warns(UserWarning, match="only one class") as caught:
        decoders[1].predict(dataclasses.replace(NEW, sessions=NEW.labels))
    assert caught[0].filename == __file__


def test_raw_speaks_for_itself_as_signals_and_as_calibration(decoders):
    recording = np.concatenate(list(X[:12]), 1)
    raw = mne.io.RawArray(1e-6 * recording[::-1], mne.create_info(["C4", "Cz", "C3"], 250, "eeg"), verbose="error")
    np.testing.assert_allclose(
        decoders[0].predict_sliding(raw)[1], decoders[0].predict_sliding(recording)[1], atol=1e-4
    )
    expected = decoders[1].predict(X[12:], calibration=X[:12])
    np.testing.assert_allclose(decoders[1].predict(X[12:], calibration=raw), expected, atol=1e-4)
    with pytest.raises(mijax.InputError, match="state 250 Hz"):
        decoders[0].predict_sliding(raw, sfreq=500)
    raw.info["bads"] = ["C3"]
    assert "C3 is marked as bad" in told(decoders[0].predict_sliding, raw)[1][0]
