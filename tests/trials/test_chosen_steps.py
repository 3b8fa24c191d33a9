"""The steps of --prepare, each held to MNE and to a planted answer."""

import dataclasses
import tracemalloc

import mne
import numpy as np
import pytest
from caps import CAP, MOTOR, as_epochs, capped, with_glances
from studies import LDA

import mijax
from mijax.planning.plan import make_plan
from mijax.settings.cell import Cell
from mijax.trials.preparing.running import RunningPreparation
from mijax.trials.trials import centred


@pytest.fixture(scope="module")
def person():
    trials = capped(1)
    return dataclasses.replace(trials, signals=trials.cut((0, 4)))


def chain(prepare, trials, channels=CAP, **settings):
    cell = Cell("any", **{"segment": (0, 4)} | settings, prepare=prepare)
    return cell.preparation(trials.sfreq, channels, cell.montage(trials))


def prepared(prepare, trials, channels=CAP, **settings):
    return chain(prepare, trials, channels, **settings).segments(trials)


def assert_near(found, expected, share=1e-4):
    assert np.abs(found - expected).max() < share * np.abs(expected).max()


def test_the_average_is_of_all_channels_and_the_models_are_picked_afterwards(person):
    expected = as_epochs(person).set_eeg_reference("average", verbose="error").get_data(["C4", "C3"], units="uV")
    assert_near(prepared("average", person, ["C4", "C3"]), expected)


def test_the_laplacian_is_mnes_current_source_density_per_square_centimetre(person):
    expected = mne.preprocessing.compute_current_source_density(as_epochs(person), verbose="error").get_data(MOTOR)
    assert_near(prepared("laplacian", person, MOTOR), 100 * expected)
    with_others = np.concatenate([person.signals, 1e3 * person.signals[:, :1]], 1)
    renamed = [{"T7": "T3"}.get(name, name) for name in CAP]
    other = dataclasses.replace(person, signals=with_others, channels=[*renamed, "X1"])
    assert_near(prepared("laplacian", other, MOTOR), 100 * expected)


def test_bad_and_dead_channels_are_interpolated_as_by_mne_and_no_other_is_touched(person):
    signals = person.signals.copy()
    signals[:20, CAP.index("P3")] *= 50
    signals[5, CAP.index("C3"), 300:400] = 187.5
    broken = dataclasses.replace(person, signals=signals, bad_channels=["P3"] * 20 + [""] * 10)
    found = prepared("interpolate", broken)
    for rows, bad in (([0, 19], ["P3"]), ([5], ["P3", "C3"])):
        expected = as_epochs(person, bad).interpolate_bads(verbose="error").get_data(units="uV")
        assert_near(found[rows], expected[rows])
    np.testing.assert_array_equal(found[20:], broken.cut((0, 4))[20:])
    assert chain("none", broken).dead(broken).sum() == 1 and not chain("interpolate", broken).dead(broken).any()
    slower = dataclasses.replace(chain("interpolate", broken), sfreq=100)
    assert not slower.inputs(broken)[5, CAP.index("C3")].any()


def test_a_trial_with_too_many_dead_channels_stays_dead(person):
    signals = person.signals.copy()
    signals[3, :7] = signals[4, :6] = 0
    broken = dataclasses.replace(person, signals=signals)
    assert chain("interpolate", broken).dead(broken).sum(1)[2:5].tolist() == [0, 7, 0]


@pytest.mark.parametrize(
    ("sfreq", "seconds", "most"), [(160, 2, 0.01), (256, 0.8, 0.2), (128, 2.7, 0.2), (500, 0.5, 0.03)]
)
def test_the_notch_is_mnes_fit_of_sinusoids_and_removes_either_mains(sfreq, seconds, most):
    rng, times = np.random.default_rng(0), np.arange(round(sfreq * seconds)) / sfreq
    noise = centred(rng.normal(0, 10, (4, 3, len(times))))
    trials = mijax.Trials(noise, "left", "a", MOTOR, sfreq)
    mains = [hz for hz in (50, 60, 100, 120, 150, 180, 200, 240) if hz < sfreq / 2 - 2]
    window = min(sfreq, len(times))
    expected = mne.filter.notch_filter(
        noise.astype(float), sfreq, mains, window, method="spectrum_fit", verbose="error"
    )
    assert_near(prepared("notch", trials, MOTOR, segment=(0, seconds)), expected)
    waves = dataclasses.replace(
        trials, signals=np.sin(2 * np.pi * np.outer([50, 60, 20], times) + 1)[None].repeat(4, 0)
    )
    left = prepared("notch", waves, MOTOR, segment=(0, seconds))[0].std(1) / waves.signals[0].std(1)
    # MNE's fit is exact only in windows of a whole second.
    assert (left[:2] < most).all() and left[2] == pytest.approx(1, abs=0.01)


def test_steps_run_in_the_order_given(person):
    twice = dataclasses.replace(person, signals=prepared("laplacian", person))
    assert_near(prepared("laplacian+average", person), prepared("average", twice))
    assert_near(prepared("average+laplacian", person), twice.signals, 1e-3)
    assert mijax.Study(prepare=["Notch+Interpolate", "none+none", "interpolate+notch"]).prepare == (
        "interpolate+notch",
        "none",
    )
    for value, cause in (("average+interpolate", "Put interpolate first"), ("ica+ica", "twice"), ("avrage", "average")):
        with pytest.raises(mijax.InputError, match=cause):
            mijax.Study(prepare=[value])


@pytest.mark.parametrize("with_eog", [False, True])
def test_ica_takes_the_glances_out_and_leaves_the_rest(person, with_eog):
    dirty, course = with_glances(person)
    eog = course[:, None] + np.random.default_rng(0).normal(0, 5, (30, 1, 1000))
    dirty = dataclasses.replace(dirty, eog=eog if with_eog else None)
    rows = list(map(CAP.index, ["F3", "C3", "C4"]))
    before = np.linalg.norm((dirty.cut((0, 4)) - person.signals)[:, rows])
    after = np.linalg.norm(prepared("ica", dirty, ["F3", "C3", "C4"]) - person.signals[:, rows])
    assert before > np.linalg.norm(person.signals[:, rows]) and after < 0.15 * before


def test_icas_matrix_does_what_mne_does_with_the_same_fit(person, monkeypatch):
    fits, find = [], mne.preprocessing.ICA.find_bads_eog

    def watched(ica, *arguments, **options):
        fits.append((ica, found := find(ica, *arguments, **options)))
        return found

    monkeypatch.setattr(mne.preprocessing.ICA, "find_bads_eog", watched)
    dirty = with_glances(person, 100)[0]
    found, again = prepared("average+ica", dirty), prepared("average+ica", dirty)
    ((ica, (ocular, _)),) = fits
    epochs = mne.EpochsArray(prepared("average", dirty).astype(float), ica.info, verbose="error")
    assert ica.n_components_ == len(CAP) - 1 and np.array_equal(found, again)
    assert_near(found, centred(ica.apply(epochs, exclude=ocular, verbose="error").get_data()), 1e-3)


def test_ica_says_so_if_nothing_follows_the_eyes(person):
    blind = dataclasses.replace(person, eog=np.random.default_rng(0).normal(0, 5, (30, 2, 1000)))
    np.testing.assert_array_equal(prepared("ica", blind), blind.cut((0, 4)))
    assert "no component that follows the eyes" in chain("ica", blind).session_warnings(blind)[0]


def test_a_running_ica_is_fitted_once_to_the_first_ten_trials_and_the_alignment_then_begins_anew(person):
    preparation = chain("ica", dirty := with_glances(person)[0], MOTOR, align=True)
    inputs, running = preparation.inputs(dirty), RunningPreparation(preparation)
    running.apply(inputs[:9])
    running.apply(inputs[20:25], overlapping=True)
    assert running.gathering
    found = running.apply(inputs[9:15])
    fixed = dataclasses.replace(preparation, states={"ica": preparation.fitted_to(inputs[:10]).states["ica"]})
    assert not running.gathering and running.learnt == 15
    assert_near(found[-1], fixed.apply(inputs[:15])[-1])


@pytest.mark.parametrize(
    ("prepare", "channels", "sfreq", "cause"),
    [
        ("laplacian", MOTOR, 250, "at least 5 channels .* there are 3 .C3, Cz, C4"),
        ("laplacian", ["FC3-CP3", "FCz-CPz", "FC4-CP4"], 250, "none bipolar, and there are 0"),
        ("laplacian", ["T7", "C3", "Cz", "C4", "T8"], 250, "along one line"),
        ("laplacian", [*CAP[:8], "mine"], 250, "name of mine tells no place"),
        ("interpolate", list("abcdef"), 250, "names of the 10-05 system"),
        ("average", MOTOR, 250, "at least 4 EEG channels"),
        ("average", ["F3-C3", "C3-P3", "F4-C4", "C4-P4"], 250, "bipolar channels such as F3-C3"),
        ("ica", MOTOR, 250, "at least 4"),
        ("ica", CAP[7:], 250, "which components follow the eyes"),
        ("notch", MOTOR, 100, "holds no mains"),
    ],
)
def test_a_step_that_the_data_cannot_support_is_refused_with_the_reason(prepare, channels, sfreq, cause):
    signals = np.random.default_rng(0).normal(0, 10, (40, len(channels), 2 * sfreq))
    trials = mijax.Trials(signals, ["left", "right"] * 20, np.repeat(["a", "b"], 20), channels, sfreq)
    with pytest.raises(mijax.InputError, match=f"--prepare {prepare} cannot be done.*{cause}"):
        make_plan(dataclasses.replace(LDA, prepare=["none", prepare]), trials)


def test_preparing_takes_a_small_part_of_the_trials_memory(person):
    many = person.take(np.arange(3000) % 30)
    preparation = chain("interpolate+notch+average+laplacian", many, MOTOR, segment=(0, 1))
    preparation.segments(person)
    tracemalloc.start()
    preparation.segments(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < many.signals.nbytes / 5
