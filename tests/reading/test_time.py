"""Pauses, lost and repeated samples, jitter, and the true rate."""

import layouts
import numpy as np
import pytest
from layouts import NAMES, session

import mijax
from mijax.reading.channels.timing import counter_breaks, read_clock

S = session()
COUNT = S.signals.shape[1]
# Missing: a stretch within trial 1, and one between trials 3 and 4.
KEPT = np.setdiff1d(
    np.arange(COUNT), [*range(S.cues[1] + 100, S.cues[1] + 130), *range(S.cues[4] - 200, S.cues[4] - 110)]
)
COUNTERS = {
    "cyton": lambda n: n % 256,
    "daisy": lambda n: 2 * n % 256,
    "ganglion in BrainFlow": lambda n: 100 + n // 2 % 101,
    "ganglion in the GUI": lambda n: n % 201,
    "unicorn": lambda n: n + 70_001,
    "16 bits": lambda n: (n + 65_000) % 65_536,
}


def assert_all_but(trials, *dropped):
    kept = np.delete(np.arange(6), dropped)
    assert trials.numbers.tolist() == kept.tolist() and sum(trials.source.dropped.values()) == len(dropped)
    assert trials.labels.tolist() == S.labels[kept].tolist() and trials.sfreq == 250
    np.testing.assert_allclose(trials.pick(NAMES).signals, S.trials[kept], atol=0.06)


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_shows_each_loss_and_no_wrap(name):
    rng = np.random.default_rng(list(name.encode()))
    assert counter_breaks(COUNTERS[name](np.arange(3000.0))) == {}
    for _ in range(20):
        at, lost = 2 * int(rng.integers(20, 1400)), 2 * int(rng.choice([-8, -1, 1, 3, 25]))
        counter = COUNTERS[name](np.r_[0:at, at + lost : 3000].astype(float))
        assert counter_breaks(counter) == {at: lost}
    assert counter_breaks(rng.integers(0, 256, 3000).astype(float)) is None


@pytest.mark.parametrize("sfreq", [125, 256, 512, 1000])
@pytest.mark.parametrize("kind", ["exact", "rounded", "jitter", "bursts", "one stall"])
def test_time_stamps_give_the_rate_and_the_jumps_whatever_their_jitter(kind, sfreq):
    rng, true = np.random.default_rng(sfreq), np.arange(40 * sfreq) / sfreq
    stamps = {
        "exact": true,
        "rounded": true.round(3),
        "jitter": true + rng.normal(0, 0.01, len(true)),
        "bursts": np.ceil(true / 0.2) * 0.2,
        "one stall": np.where((true > 5) & (true < 5.3), 5.3, true),
    }[kind] + 1.7e9
    clock = read_clock(stamps)
    assert (clock.sfreq, clock.jumps) == (sfreq, {})
    jumps = {11 * sfreq + 7: 2.5, 30 * sfreq + 3: -20.0} | ({20 * sfreq: 1 / sfreq} if kind == "exact" else {})
    clock = read_clock(stamps + sum((np.arange(len(true)) >= row) * seconds for row, seconds in jumps.items()))
    assert clock.sfreq == sfreq and clock.jumps == pytest.approx(jumps, abs=0.03)


@pytest.mark.parametrize("cues", ["column", "table", "table on the same clock"])
@pytest.mark.parametrize("sign", ["index", "time", "timestamp"])
def test_in_a_table_later_cues_stay_aligned_and_the_broken_trial_is_counted(sign, cues, tmp_path):
    evidence = {"index": KEPT % 256, "time": 500 + KEPT / 250, "timestamp": 1.7e12 + 4 * KEPT}[sign]
    columns = [evidence, S.signals.T[KEPT], S.trigger()[KEPT] * (cues == "column")]
    layouts.write_rows(tmp_path / "a.csv", columns, [sign, *NAMES, "trigger"])
    if cues != "column":
        start = {"index": 0, "time": 500, "timestamp": 1.7e9}[sign] * ("clock" in cues)
        rows = "".join(f"{start + cue / 250:.4f},{code}\n" for cue, code in zip(S.cues, S.codes, strict=True))
        (tmp_path / "a_events.csv").write_text("onset,code\n" + rows)
    assert_all_but(mijax.load(tmp_path, events={"left": 1, "right": 2}, sfreq=250), 1)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_a_discontinuous_file(name, tmp_path):
    starts = [second for second in range(50) if second not in (14, 25, 26, 27, 28)]  # trial 3 begins in a pause
    signals = np.hstack([S.signals[:, 250 * second : 250 * second + 250] for second in starts])
    annotations = list(zip(S.cues / 250 + 0.25, S.labels, strict=True))
    layouts.write_edf(tmp_path / name, signals, NAMES, 250, [start + 0.25 for start in starts], annotations)
    assert_all_but(trials := mijax.load(tmp_path), 1, 3)
    assert not trials.source.warnings
    layouts.write_events(tmp_path / "a_events.csv", S)
    assert_all_but(mijax.load(tmp_path), 1, 3)


def test_samples_that_an_xdf_stream_lost(tmp_path):
    layouts.write_xdf(tmp_path / "a.xdf", S, KEPT, jitter=0.001)
    assert_all_but(mijax.load(tmp_path), 1)


def test_a_validity_channel_in_a_bdf(tmp_path):
    valid = np.isin(np.arange(COUNT), KEPT)
    signals, names = np.vstack([S.signals, valid, S.trigger()]), [*NAMES, "VALID", "Marker"]
    layouts.write_edf(
        tmp_path / "a.bdf", signals, names, 250, units=["uV"] * 3 + ["", "uV"], limit=[3276.7] * 3 + [32767] * 2
    )
    assert_all_but(trials := mijax.load(tmp_path, events={"left": 1, "right": 2}, channels="all"), 1)
    assert list(trials.channels) == NAMES


@pytest.mark.parametrize("name", ["a.csv", "a_raw.fif", "a.xdf", "a.mat"])
def test_the_recorded_rate_overrules_the_file_and_sfreq_then_resamples(name, tmp_path):
    wrong = layouts.Session(S.signals, S.cues, S.codes, 200)
    writers = {
        "csv": layouts.write_csv,
        "fif": layouts.write_stim_fif,
        "xdf": layouts.write_xdf,
        "mat": layouts.write_continuous_mat,
    }
    writers[name[-3:]](tmp_path / name, wrong)
    options = {"recorded_sfreq": 250} | ({} if "xdf" in name else {"events": {"left": 1, "right": 2}})
    assert_all_but(mijax.load(tmp_path, **options))
    assert mijax.load(tmp_path, sfreq=125, **options).signals.shape == (6, 3, 500)


def test_a_time_column_that_may_count_samples_gives_no_rate(tmp_path):
    layouts.write_rows(tmp_path / "a.csv", [np.arange(COUNT), S.signals.T, S.trigger()], ["time", *NAMES, "trigger"])
    with pytest.raises(mijax.InputError, match="--sfreq"):
        mijax.load(tmp_path)
