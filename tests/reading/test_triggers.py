"""A trigger is a line of bits, and a pause is a break in time."""

import dataclasses
import tracemalloc

import layouts
import mne
import numpy as np
import pandas as pd
import pytest
from layouts import session

import mijax
from mijax.reading.channels.trigger_lines import settled, without_other_lines

EVENTS = {"left": 1, "right": 2}


def assert_trials(trials, s, kept=slice(None), atol=0.11):
    assert trials.labels.tolist() == s.labels[kept].tolist()
    np.testing.assert_allclose(trials.signals, s.trials[kept], atol=atol)


def warned(trials, words):
    return any(words in text for text in trials.source.warnings)


@pytest.mark.parametrize("name", ["Trigger", "Status", "Marker"])
@pytest.mark.parametrize("limit", [7, 255, 1000])
def test_a_scaled_edf_trigger_is_rounded(name, limit, tmp_path):
    layouts.write_edf_with_trigger(tmp_path / "p.edf", s := session(), s.trigger(), name, limit)
    assert_trials(trials := mijax.load(tmp_path / "p.edf", events=EVENTS), s)
    assert not trials.source.warnings


@pytest.mark.parametrize("name", ["Trigger", "Marker"])
def test_a_marker_that_is_slower_than_another_channel_is_not_interpolated(name, tmp_path):
    layouts.write_edf_with_trigger(tmp_path / "p.edf", s := session(), s.trigger(), name, emg_factor=4)
    trials = mijax.load(tmp_path / "p.edf", events=EVENTS)
    assert trials.labels.tolist() == s.labels.tolist() and (trials.onsets == s.cues / s.sfreq).all()


def test_a_trigger_that_was_resampled_like_a_signal_gets_a_warning(tmp_path):
    s = session()
    smeared = np.convolve(s.trigger(20), [0.3, 0.4, 0.3], "same")
    layouts.raw(s, [*layouts.NAMES, "Marker"], np.vstack([s.signals, smeared]), ["x"] * 6).save(tmp_path / "p_raw.fif")
    assert warned(mijax.load(tmp_path / "p_raw.fif", events=EVENTS), "between whole numbers")


def test_biosemis_pauses_switching_lines_and_buttons(tmp_path):
    s = session()
    status = s.trigger(500).astype(int)
    status[:250] |= 1 << 16
    status[s.cues[1] + 600 : s.cues[1] + 850] |= 1 << 16
    status[s.cues[2] + 100 : s.cues[2] + 150] |= 256
    status[s.cues[3] - 50 : s.cues[3] + 50] |= 512
    status[s.cues[4] + 1200 : s.cues[4] + 1300] = 3
    status[[s.cues[4] + 1200, s.cues[4] + 1300]] = 1, 2
    layouts.write_biosemi(tmp_path / "p.bdf", s, status)
    assert_trials(trials := mijax.load(tmp_path / "p.bdf", events=EVENTS), s, [0, 2, 3, 4, 5])
    assert warned(trials, "the mask 768") and sum(trials.source.dropped.values()) == 1


@pytest.mark.parametrize("seed", range(30))
def test_any_codes_survive_lines_that_switch_late_and_a_button(seed):
    rng, clean, noisy = np.random.default_rng(seed), [0] * 5, [0] * 5
    button = 1 << int(rng.choice([4, 6, 8, 12]))
    for code in rng.integers(1, 8, 30).tolist():
        early, late, pressed = code & rng.integers(8), code & rng.integers(8), button * rng.integers(2)
        noisy += [early, *[code] * 4, *[code | pressed] * 3, *[code] * 4, late, 0, 0, 0]
        clean.append(code)
    codes = without_other_lines(settled(np.array(noisy))[0], set(range(1, 8)))[0]
    begun = codes[1:][codes[1:] != codes[:-1]]
    assert begun[begun > 0].tolist() == clean[5:]


@pytest.mark.parametrize(
    "codes", [[0, 768, 769, 0, 768, 770, 0], [1] * 9 + [5] * 9 + [1] * 9, [0, 1, 0, 2, 3, 0, 257, 0]]
)
def test_codes_that_merely_follow_one_another_are_left_alone(codes):
    cues = {769, 770} if 769 in codes else {1, 2}
    assert without_other_lines(settled(np.array(codes))[0], cues)[0].tolist() == codes


@pytest.mark.parametrize("in_table", [False, True])
def test_erplabs_boundary_is_a_break(in_table, tmp_path):
    raw = layouts.raw(s := session())
    raw.annotations.append(s.cues[2] / s.sfreq + 1, 0, "-99")
    if in_table:
        table = {"onset": raw.annotations.onset, "label": raw.annotations.description}
        pd.DataFrame(table).to_csv(tmp_path / "p_events.csv", index=False)
    (raw.set_annotations(None) if in_table else raw).save(tmp_path / "p_raw.fif")
    assert_trials(mijax.load(tmp_path / "p_raw.fif"), s, [0, 1, 3, 4, 5])


@pytest.mark.parametrize("clock", ["onset", "sample"])
def test_empty_rows_are_missing_samples(clock, tmp_path):
    s = session()
    frame = pd.DataFrame(s.signals.T, columns=layouts.NAMES)
    frame.iloc[s.cues[1] + 100 : s.cues[1] + 350] = np.nan
    frame.to_csv(tmp_path / "p.csv", index=False)
    times = s.cues / s.sfreq if clock == "onset" else s.cues
    pd.DataFrame({clock: times, "label": s.labels}).to_csv(tmp_path / "p_events.csv", index=False)
    assert_trials(trials := mijax.load(tmp_path / "p.csv", sfreq=250), s, [0, 2, 3, 4, 5])
    assert warned(trials, "empty rows")


def rows_with_marker(s):
    frame = pd.DataFrame(s.signals.T, columns=layouts.NAMES).assign(marker="")
    frame.loc[s.cues, "marker"] = s.labels
    return frame


def test_a_stray_quotation_mark_swallows_no_rows(tmp_path):
    lines = rows_with_marker(s := session()).to_csv(index=False).splitlines()
    lines[300] += '"blink'
    lines[5500] += '"cough, twice'
    lines[700] += '"a note\nof two lines"'
    (tmp_path / "p.csv").write_text("\n".join(lines))
    assert_trials(mijax.load(tmp_path / "p.csv", sfreq=250), s)
    (tmp_path / "p.csv").write_text('"' + "\n".join(lines).replace('"', ""))
    with pytest.raises(mijax.InputError, match="line 1: a quotation mark"):
        mijax.load(tmp_path / "p.csv", sfreq=250)


def test_one_long_marker_takes_no_more_memory(tmp_path):
    frame, peaks = rows_with_marker(session()), []
    for length in (5, 5, 2000):
        frame.loc[10, "marker"] = "x" * length
        frame.to_csv(tmp_path / "p.csv", index=False)
        tracemalloc.start()
        mijax.load(tmp_path / "p.csv", sfreq=250)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def in_packets(s):
    arrivals = 40 * np.arange(s.signals.shape[1] // 10) + np.random.default_rng(0).uniform(
        0, 8, s.signals.shape[1] // 10
    )
    return rows_with_marker(s).assign(time=1_600_000_000_000 + np.repeat(arrivals.round().astype(int), 10))


def test_lost_packets_are_breaks_and_not_a_lower_rate(tmp_path):
    frame = in_packets(s := session())
    packets = frame.index // 10
    frame[(packets % 11 != 3) | (packets < 480)].to_csv(tmp_path / "p.csv", index=False)
    trials = mijax.load(tmp_path / "p.csv")
    assert trials.sfreq == 250 and warned(trials, "lost")
    assert_trials(trials, s, [0, 1])


@pytest.mark.parametrize("stamped", [True, False])
def test_rows_that_were_written_twice_are_read_once(stamped, tmp_path):
    frame = in_packets(s := session())
    order = np.concatenate([np.r_[at : at + 5, at : at + 10] for at in range(0, len(frame), 10)])
    frame.iloc[order].drop(columns=[] if stamped else "time").to_csv(tmp_path / "p.csv", index=False)
    assert_trials(trials := mijax.load(tmp_path / "p.csv", **{} if stamped else {"sfreq": 250}), s)
    assert trials.sfreq == 250 and warned(trials, "written twice")


def test_coarse_or_flat_rows_are_not_taken_for_repeats(tmp_path):
    s = session()
    s = dataclasses.replace(s, signals=(s.signals / 8).round())
    s.signals[:, 3200:3600] = 0
    in_packets(s).to_csv(tmp_path / "p.csv", index=False)
    assert_trials(mijax.load(tmp_path / "p.csv"), s)


@pytest.mark.parametrize("sampled", [False, True])
def test_an_xdf_stream_of_markers_may_declare_a_rate(sampled, tmp_path):
    s = session()
    stamps = 1000 + np.arange(s.signals.shape[1]) / s.sfreq
    rows = slice(None) if sampled else s.cues
    eeg = layouts.xdf_stream(1, "amp", stamps, s.signals, s.sfreq, layouts.NAMES)
    markers = layouts.xdf_stream(2, "cues", stamps[rows], s.trigger()[None, rows], s.sfreq, kind="Markers")
    head = b"XDF:"
    (tmp_path / "p.xdf").write_bytes(head + eeg + markers)
    assert_trials(mijax.load(tmp_path / "p.xdf", events=EVENTS), s)
    (tmp_path / "p.xdf").write_bytes(head + eeg + layouts.xdf_stream(2, "cues", stamps[s.cues] + 1.7e9, s.labels))
    with pytest.raises(mijax.InputError, match="another clock"):
        mijax.load(tmp_path / "p.xdf")


def test_an_events_file_for_another_rate_does_not_replace_the_trigger(tmp_path):
    layouts.write_stim_fif(tmp_path / "p_raw.fif", s := session())
    first = mne.io.read_raw_fif(tmp_path / "p_raw.fif").first_samp
    for factor, words in ((2, "lie outside"), (1.01, "disagree")):
        mne.write_events(
            tmp_path / "p-eve.fif", np.c_[first + (factor * s.cues).astype(int), 0 * s.cues, s.codes], overwrite=True
        )
        trials = mijax.load(tmp_path / "p_raw.fif", events=EVENTS)
        assert warned(trials, words) and np.allclose(trials.onsets, s.cues / s.sfreq) == (factor == 2)


def test_a_table_whose_onsets_and_samples_disagree_gets_a_warning(tmp_path):
    s = session()
    s = dataclasses.replace(s, cues=s.cues + np.array([10, 60, -90, 30, -40, 100]))
    pd.DataFrame(s.signals.T, columns=layouts.NAMES).to_csv(tmp_path / "p.csv", index=False)
    onsets = s.cues / s.sfreq
    for stated, samples, words in (
        (onsets, s.cues + 1, None),
        (onsets.round(), s.cues, "rounded"),
        (onsets, 2 * s.cues, "disagree"),
    ):
        pd.DataFrame({"onset": stated, "sample": samples, "label": s.labels}).to_csv(
            tmp_path / "p_events.csv", index=False
        )
        assert_trials(trials := mijax.load(tmp_path / "p.csv", sfreq=250), s)
        assert warned(trials, words) if words else not trials.source.warnings


def test_trials_that_run_past_their_stated_duration_get_a_warning(tmp_path):
    raw = layouts.raw(s := session())
    raw.set_annotations(mne.Annotations(s.cues / s.sfreq, [4, 0.9, 4, 2.4, 5, 4], s.labels)).save(
        tmp_path / "p_raw.fif"
    )
    assert warned(mijax.load(tmp_path / "p_raw.fif"), "2 of 6 trials run past the duration")
    assert not mijax.load(tmp_path / "p_raw.fif", span="0-0.9").source.warnings
