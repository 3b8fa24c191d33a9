import dataclasses

import jax
import numpy as np
import pytest
from scipy import signal

from mijax.features import filtering, spectra
from mijax.features.filtering import bandpass
from mijax.features.geometry import default_window, hop_length
from mijax.features.scaling import apply_scaling, fit_scaling
from mijax.features.spectra import stft_magnitude, welch
from mijax.methods import METHODS
from mijax.methods.recipe import Problem
from mijax.settings.cell import Cell

pytestmark = pytest.mark.usefixtures("quick_compiling")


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
    assert METHODS["tfoc"].features.shape(cell, Problem(250, tuple("abc"), 2)) == (3, 23, 9)
    assert jax.eval_shape(lambda x: METHODS["tfoc"].features.compute(x, cell, 250), noise(3, 1000)).shape == (3, 23, 9)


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


@pytest.mark.parametrize("samples", [48, 51])
def test_the_s_transform_is_its_definition_and_averages_to_the_spectrum(samples):
    x, times = np.random.default_rng(samples).standard_normal(samples), np.arange(samples)
    ours = np.asarray(jax.jit(spectra.stockwell)(x.astype(np.float32)))
    # In time: a Gaussian whose deviation is one period, repeated because the signal is taken to be periodic.
    lags = times[:, None, None] - times[:, None] + samples * np.arange(-6, 7)
    for cycles in range(1, samples // 8):  # higher up, the sampled Gaussian aliases
        f = cycles / samples
        window = f / np.sqrt(2 * np.pi) * np.exp(-((lags * f) ** 2) / 2).sum(2)
        np.testing.assert_allclose(ours[cycles], window @ (x * np.exp(-2j * np.pi * f * times)), atol=1e-5)
    spectrum, offsets = np.fft.fft(x) / samples, np.arange(-(samples // 2), (samples + 1) // 2)
    for n in range(1, samples // 2 + 1):
        terms = spectrum[(offsets + n) % samples] * np.exp(-2 * np.pi**2 * offsets**2 / n**2)
        np.testing.assert_allclose(ours[n], np.exp(2j * np.pi * np.outer(times, offsets) / samples) @ terms, atol=1e-5)
    np.testing.assert_allclose(ours.mean(1), spectrum[: samples // 2 + 1], atol=1e-5)
    np.testing.assert_allclose(ours[0], x.mean(), atol=1e-6)


@pytest.mark.parametrize(("samples", "frames"), [(500, 32), (750, 50), (1000, 67)])
def test_the_matlab_spectrogram(samples, frames):
    x, window = np.random.default_rng(0).standard_normal(samples), signal.windows.hann(66)[1:-1]
    expected = 32.5 * signal.stft(x, 250, window, 64, 50, 512, boundary=None, padded=False)[2]
    ours = jax.jit(lambda x: spectra.matlab_spectrogram(x, 64, 14, 512))(x.astype(np.float32))
    assert ours.shape == (257, frames)
    np.testing.assert_allclose(ours, expected, atol=1e-4)


@pytest.mark.parametrize("sfreq", [160, 1000])
def test_low_pass_periodogram_and_resampling_agree_with_scipy(sfreq):
    x = np.random.default_rng(0).standard_normal((2, sfreq)) + 3

    @jax.jit
    def ours(x):
        return filtering.lowpass(x, 50.0, sfreq), spectra.periodogram(x, sfreq, 2 * sfreq), filtering.resample(x, 127)

    sections = signal.butter(6, 50, fs=sfreq, output="sos")
    expected = signal.sosfiltfilt(sections, x), signal.periodogram(x, sfreq, "hamming", 2 * sfreq)[1]
    for mine, theirs in zip(ours(x.astype(np.float32)), (*expected, signal.resample(x, 127, axis=1)), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-4 * np.abs(theirs).max())
