"""Devices and units are assumed only on evidence, and messages name the true cause."""

import layouts
import numpy as np
import pytest
import scipy.io
from layouts import NAMES, session

import mijax

S = session()
NUMBERS = {"events": {"left": 1, "right": 2}}


@pytest.mark.parametrize("count", [8, 16])
@pytest.mark.parametrize("kind", ["csv", "bdf"])
def test_numbered_channels_make_no_unicorn(kind, count, tmp_path):
    s, names = session(count=2, sfreq=500), [f"EEG {n + 1}" for n in range(count)]
    signals = s.among(count + 1, [0, 1, 2])
    if kind == "csv":
        layouts.write_rows(
            tmp_path / "a.csv", [np.arange(signals.shape[1]) / 500, signals.T], ["time", *names, "Accel X"]
        )
    else:
        layouts.write_edf(tmp_path / "a.bdf", signals, [*names, "Accel X"], 500)
    layouts.write_events(tmp_path / "a_events.csv", s)
    trials = mijax.load(tmp_path, channels="all")
    assert (list(trials.channels), trials.sfreq) == (names, 500)
    with pytest.raises(mijax.InputError, match="--channel-names"):
        mijax.load(tmp_path)
    for given in ([*NAMES, *names[3:]], [*NAMES, *names[3:], "motion"]):
        np.testing.assert_allclose(mijax.load(tmp_path, channel_names=given).signals, s.trials, atol=0.06)


@pytest.mark.parametrize(
    ("width", "count", "sfreq", "index", "delimiter"),
    [
        (15, 4, 200, lambda n: 100 + n // 2 % 101, "\t"),
        (24, 8, 1000, lambda n: n % 256, "\t"),
        (24, 8, 250, lambda n: n % 256, ";"),
        (32, 16, 125, lambda n: 2 * n % 256, ","),
    ],
)
def test_brainflows_boards_are_told_by_their_content(width, count, sfreq, index, delimiter, tmp_path):
    s = session(count=2, sfreq=sfreq)
    rows = np.arange(s.signals.shape[1])
    stamps = 1.7e9 + np.ceil(rows / sfreq / 0.016) * 0.016 * 1.002  # in bursts, on a clock that runs fast
    columns = [index(rows), s.among(count, [0, 1, 2]).T, np.zeros((len(rows), width - count - 3)), stamps, s.trigger(1)]
    layouts.write_rows(tmp_path / "mine.txt", columns, delimiter=delimiter)
    trials = mijax.load(tmp_path, channels="all", **NUMBERS)
    assert (trials.sfreq, len(trials.channels)) == (sfreq, count) and "BrainFlow" in trials.source.assumptions[1]
    np.testing.assert_allclose(trials.signals[:, :3], s.trials, atol=1e-4)


def in_millivolts(path, unit):
    annotations, s = (
        list(zip(S.cues / 250, S.labels, strict=True)),
        layouts.Session(S.signals / 1000, S.cues, S.codes, 250),
    )
    if path.suffix == ".edf":
        layouts.write_edf(path, s.signals, NAMES, 250, None, annotations, [unit] * 3, 3.2767)
    elif path.suffix == ".fif":
        layouts.raw(S, signals=s.signals * 1e6).save(path)
    elif path.suffix == ".csv":
        layouts.write_rows(
            path, [np.arange(s.signals.shape[1]) / 250, s.signals.T], ["time", *(f"{n} ({unit})" for n in NAMES)]
        )
        layouts.write_events(path.with_name("a_events.csv"), S)
    else:
        layouts.raw(s).export(path)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("a.edf", ""), ("a.edf", "uV"), ("a.edf", "V"), ("a_raw.fif", ""), ("a.set", ""), ("a.vhdr", ""), ("a.csv", "uV")],
)
def test_units_applies_where_the_unit_is_missing_or_implausible(name, unit, tmp_path):
    in_millivolts(tmp_path / name, unit)
    assert "Implausible" in mijax.load(tmp_path).source.warnings[0]
    trials = mijax.load(tmp_path, units="mV")
    np.testing.assert_allclose(trials.signals, S.trials, atol=0.51)
    assert not trials.source.warnings


@pytest.mark.parametrize("name", ["a.edf", "a.csv"])
def test_units_does_not_overrule_a_plausible_unit_and_says_so(name, tmp_path):
    in_millivolts(tmp_path / name, "mV")
    trials = mijax.load(tmp_path, units="V")
    np.testing.assert_allclose(trials.signals, S.trials, atol=0.51)
    assert "--units was not applied" in trials.source.warnings[0]


def test_a_renamed_brainvision_set(tmp_path):
    layouts.raw(S).export(tmp_path / "old.vhdr")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("new name"))
    np.testing.assert_allclose(mijax.load(tmp_path).signals, S.trials, atol=0.01)
    (tmp_path / "new name.eeg").unlink()
    with pytest.raises(mijax.InputError, match=r"needs its data file, old\.eeg or new name\.eeg"):
        mijax.load(tmp_path)


def test_whatever_is_not_read_is_named_and_not_called_corrupt(tmp_path):
    folder = tmp_path / "ann"
    (folder / "b.mff").mkdir(parents=True)
    layouts.raw(S).save(folder / "z_raw.fif")
    layouts.epochs(S).average().save(folder / "a-ave.fif")
    scipy.io.savemat(folder / "results.mat", {"accuracy": np.ones((3, 4))})
    (folder / "c.cnt").write_bytes(bytes(range(256)))
    trials = mijax.load(tmp_path)
    told = " ".join(trials.source.warnings)
    assert all(name in told for name in ("a-ave.fif", "b.mff", "c.cnt", "results.mat")) and "corrupt" not in told
    assert list(trials.session_rows()) == [("ann", "1")]


def test_trials_in_a_plain_array_called_eeg(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"EEG": S.trials.T, "label": S.codes, "fs": 250})
    np.testing.assert_allclose(mijax.load(tmp_path).signals, S.trials, atol=1e-4)


def test_one_file_per_class_is_recognised(tmp_path):
    layouts.write_rows(tmp_path / "left_01.csv", [S.signals.T], NAMES)
    with pytest.raises(mijax.InputError, match=r"left_01_events\.csv.*--trial-every"):
        mijax.load(tmp_path, sfreq=250)


def mutated(content, rng):
    """Most changes fall in the header, where the lengths and counts are."""
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(rng.choice([120, 1300, len(content)]), len(content))))
        piece = rng.choice(
            [b"9", b"0", b"-", b"99999999", b"\xff\xff\xff\x7f", b"", b"\n", b'"', b":", b"1e999", b"nan"]
        )
        content[at : at + rng.choice([len(piece), 1])] = piece
    return content


@pytest.mark.parametrize("name", ["a.dat", "a.edf", "a.xdf", "openvibe.csv", "muse.csv", "OpenBCI.txt", "a_events.csv"])
def test_mutations_give_trials_or_a_clear_refusal(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MIJAX_MEMORY_GB", "0.2")
    s, path, rng = session(count=2, sfreq=64), tmp_path / name, np.random.default_rng(list(name.encode()))
    if name == "a_events.csv":
        layouts.write_csv(tmp_path / "a.csv", s)
    starts, marks = [0, *range(2, 19)], [(6, "left"), (13, "right")]
    {
        "a.dat": layouts.write_bci2000,
        "a.edf": lambda p, s: layouts.write_edf(p, s.signals, NAMES, 64, starts, marks),
        "a.xdf": layouts.write_xdf,
        "openvibe.csv": layouts.write_openvibe,
        "muse.csv": layouts.write_muse,
        "OpenBCI.txt": lambda p, s: layouts.write_openbci(p, s, 5),
        "a_events.csv": layouts.write_events,
    }[name](path, s)
    options = {"channels": "all", "span": "0-1"} | (NUMBERS if name in ("a.dat", "muse.csv", "OpenBCI.txt") else {})
    whole, outcomes = path.read_bytes(), set()
    for _ in range(40):
        path.write_bytes(mutated(whole, rng))
        try:
            outcomes.add(mijax.load(tmp_path, **options).signals.nbytes < 10**6)
        except mijax.InputError as error:
            assert str(tmp_path) in str(error) or "--events" in str(error)
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
