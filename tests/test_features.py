import dataclasses

import jax
import numpy as np
import pytest
from scipy import signal

from mijax.features.filtering import bandpass
from mijax.features.geometry import default_window, hop_length
from mijax.features.scaling import apply_scaling, fit_scaling
from mijax.features.spectra import stft_magnitude, welch
from mijax.methods import METHODS
from mijax.methods.recipe import Cell


def noise(*shape):
    """With a drift, as EEG has."""
    rng = np.random.default_rng(shape)
    return 10 * rng.standard_normal(shape) + rng.standard_normal(shape).cumsum(-1)


def assert_agrees(ours, reference):
    assert ours.shape == reference.shape and ours.dtype == np.float32
    assert np.abs(ours - reference).max() <= 1e-4 * np.abs(reference).max()


def scipy_bandpass(x, sfreq, **options):
    return signal.sosfiltfilt(signal.butter(6, (8, 30), "bandpass", fs=sfreq, output="sos"), x, **options)


def scipy_stft(x, window, shared):
    x = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, max(window - x.shape[-1], 0))])
    return np.abs(signal.stft(x, nperseg=window, noverlap=shared)[2])


@pytest.mark.parametrize("seconds", [0.5, 1, 2, 3, 4])
@pytest.mark.parametrize("sfreq", [100, 160, 250, 1000])
def test_filter_and_stft_agree_with_scipy_under_jit_and_vmap(sfreq, seconds):
    x, window = noise(2, 3, round(sfreq * seconds)), default_window(sfreq)

    def both(trial):
        filtered = bandpass(trial, (8.0, 30.0), sfreq)
        return filtered, stft_magnitude(filtered, window, window // 2)

    filtered, spectra = jax.jit(jax.vmap(both))(x.astype(np.float32))
    assert_agrees(filtered, scipy_bandpass(x, sfreq))
    assert_agrees(spectra, scipy_stft(scipy_bandpass(x, sfreq), window, window // 2))


def test_a_segment_shorter_than_scipys_padding_is_padded_less():
    x = noise(3, 25)
    assert_agrees(bandpass(x.astype(np.float32), (8.0, 30.0), 100), scipy_bandpass(x, 100, padlen=24))


@pytest.mark.parametrize("seed", range(10))
def test_stft_agrees_with_scipy_for_any_window_and_overlap(seed):
    rng = np.random.default_rng(seed)
    window, samples = int(rng.integers(2, 300)), int(rng.integers(8, 1100))
    hop, x = hop_length(window, rng.uniform(0, 0.95)), noise(2, samples)
    assert_agrees(jax.jit(stft_magnitude, static_argnums=(1, 2))(x, window, hop), scipy_stft(x, window, window - hop))


@pytest.mark.parametrize(("sfreq", "samples"), [(250, 1000), (250, 125), (125, 333)])
def test_welch_agrees_with_scipy(sfreq, samples):
    x = noise(3, samples)
    reference = signal.welch(x, sfreq, nperseg=min(sfreq, samples), nfft=sfreq)[1]
    assert_agrees(jax.jit(welch, static_argnums=(1, 2))(x, sfreq, sfreq), reference)


def test_the_papers_windows_and_shape():
    assert [default_window(rate) for rate in (100, 160, 250, 1000)] == [128, 128, 256, 1024]
    cell = Cell("tfoc", (0, 4), 256, 0.5, (8.0, 30.0))
    assert METHODS["tfoc"].shape(cell, 250, list("abc")) == (3, 23, 9)
    assert jax.eval_shape(lambda x: METHODS["tfoc"].features(x, cell, 250), noise(3, 1000)).shape == (3, 23, 9)


def test_a_headsets_offset_costs_no_precision(trials):
    exact = trials.signals.astype(np.float64)
    offset = dataclasses.replace(trials, signals=exact + 300_000)
    assert_agrees(bandpass(offset.cut((0, 4))[:4], (8.0, 30.0), 250), scipy_bandpass(exact[:4], 250))


def test_a_huge_sample_changes_the_rounding_of_no_other(trials):
    plain = noise(*trials.signals.shape)
    spiked = plain.copy()
    spiked[0, 0, 0] = 1e6
    first, second = (dataclasses.replace(trials, signals=x) for x in (plain, spiked))
    assert (first.signals.dtype, second.signals.dtype) == (np.float32, np.float64)
    np.testing.assert_array_equal(first.cut((1, 2)), second.cut((1, 2)))


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("none", lambda x, seen: x),
        ("zscore", lambda x, seen: (x - seen.mean((0, 2))[:, None]) / seen.std((0, 2))[:, None]),
        ("minmax", lambda x, seen: (x - seen.min((0, 2))[:, None]) / np.ptp(seen, (0, 2))[:, None]),
        ("log", lambda x, seen: np.log1p(x / seen.mean((0, 2))[:, None])),
    ],
)
def test_scaling_sees_only_the_chosen_trials(kind, expected):
    x, chosen = np.abs(noise(20, 3, 5)).astype(np.float32), np.arange(20) < 12
    x[~chosen] *= 1000
    scaling = jax.jit(fit_scaling, static_argnums=(2, 3))(x, chosen, kind, (1,))
    np.testing.assert_allclose(apply_scaling(x, scaling, kind), expected(x, x[chosen]), rtol=1e-4, atol=1e-5)


def test_a_flat_feature_scales_to_zero():
    x = np.full((7, 2), -27.6, np.float32)
    assert np.abs(apply_scaling(x, fit_scaling(x, np.ones(7, bool), "zscore"), "zscore")).max() < 1e-4
