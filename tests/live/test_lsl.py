"""A real outlet of the Lab Streaming Layer, which conftest.py confines to this machine."""

import math
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from amplifier import NAMES, SFREQ, cued_recording, listen, outlet, push
from mne_lsl.lsl import local_clock
from scipy.signal import resample_poly
from studies import command, spawn

import mijax
from mijax.decoding.new_files import needs_of
from mijax.live import session
from mijax.live.decoder import header, live_decoder
from mijax.live.display import Display
from mijax.live.lsl_input import LslSource
from mijax.reading.options import ReadOptions
from mijax.settings.commanding import Commanding

SIGNALS = cued_recording()[0]


def test_the_command_publishes_and_logs_what_predict_gives_until_ctrl_c(decoder, recording, tmp_path, name):
    """The stream has volts, another order, another spelling and a channel more."""
    assert command("predict", decoder, recording, "--sliding", "--step", 0.5, "--out", tmp_path / "a.csv") == 0
    expected, volts = pd.read_csv(tmp_path / "a.csv")[:40], 1e-6 * SIGNALS[[2, 0, 0, 1]]
    process = spawn("live", decoder, "--lsl", name, "--name", name, "--step", 0.5, "--out", tmp_path / "log.csv")
    try:
        probabilities, commands = listen(f"{name}-probabilities"), listen(f"{name}-commands")
        assert probabilities.get_sinfo(60).get_channel_names() == ["left", "right"]
        assert any(line.startswith("Waiting for a stream") for line in process.stderr)
        amplifier, origin, published = outlet(name, ["c4", "Pz", "EEG C3", "CZ"], "volts"), local_clock() - 30, []
        assert amplifier.wait_for_consumers(60)
        ends = (SFREQ * expected.time).astype(int).tolist()
        for start, end in zip([0, *ends], ends, strict=False):  # Each window is awaited, so none can be skipped.
            push(amplifier, volts, start, end, origin)
            values, stamp = probabilities.pull_sample(60)
            published.append((values[0], stamp - origin))
        given = [commands.pull_sample(60)[0][0] for _ in expected.command.dropna()]
    finally:
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert process.returncode == 0 and f"40 windows (40 decoded), {len(given)} commands" in out, err
    assert np.array(published) == pytest.approx(np.c_[expected.p_left, expected.time - 1 / SFREQ], abs=2e-3)
    log = pd.read_csv(tmp_path / "log.csv")
    assert given == list(expected.command.dropna()) == list(log.command.dropna()) and len(given) > 1
    assert log.p_left.to_numpy() == pytest.approx(expected.p_left, abs=1e-4)
    assert command("live", decoder, "--replay", recording, "--out", tmp_path / "log.csv") == 2


class Listener:
    """Decodes a stream in a thread of this process."""

    def __init__(self, decoder, name, **reading):
        self.rows, self.told, self.stop, self.news = [], [], threading.Event(), threading.Condition()
        source = LslSource(name, needs_of(decoder), ReadOptions(**reading), self.adding_to(self.told), self.stop)
        own = live_decoder(mijax.load_checkpoint(decoder), source.origin, source.like, Commanding(step=0.5), ())
        outputs = lambda *_: None, self.adding_to(self.rows), Display(None)
        self.ended = ThreadPoolExecutor(1).submit(session.decode, source, own, *outputs, self.stop)

    def adding_to(self, items):
        def add(item):
            with self.news:
                items.append(item)
                self.news.notify()

        return add

    def wait(self, condition):
        with self.news:
            if not self.news.wait_for(condition, 60):
                self.stop.set()
        assert condition(), (self.told, self.ended.exception())

    def table(self, condition):
        self.wait(condition)
        self.stop.set()
        self.ended.result()
        return pd.DataFrame(self.rows, columns=[*header(["left", "right"]), "lsl_time"])


@pytest.fixture
def never_late(monkeypatch):
    monkeypatch.setattr(session, "LATE_SECONDS", math.inf)


def offline(decoder, signals):
    return mijax.load_checkpoint(decoder).predict_sliding(signals, step=0.5)[1][:, 0]


def test_windows_with_lost_samples_give_nothing_and_the_others_keep_their_time(decoder, name, never_late):
    amplifier = outlet(name)
    listener, origin = Listener(decoder, name), local_clock() - 30
    for start, stop in ((0, 1000), (1001, 2000), (2700, 5000)):
        push(amplifier, SIGNALS, start, stop, origin)
    rows = listener.table(lambda: len(listener.rows) == 37)
    lost = rows.time.between(4.5, 6) | rows.time.between(8.5, 12.5)
    assert list(rows.state) == list(np.where(lost, "lost", "decoded")) and rows.p_left[lost].isna().all()
    assert rows.p_left[~lost].to_numpy() == pytest.approx(offline(decoder, SIGNALS[:, :5000])[~lost], abs=1e-5)
    assert (rows.lsl_time - origin).to_numpy() == pytest.approx(rows.time - 1 / SFREQ, abs=2e-3)
    assert [x[9:].split(" did")[0] for x in listener.told] == ["1 sample (0.004 s)", "700 samples (2.8 s)"]


def test_a_stream_that_vanishes_is_taken_up_again_in_its_new_unit(decoder, name, never_late):
    amplifier = outlet(name)
    listener, origin = Listener(decoder, name), local_clock() - 30
    push(amplifier, SIGNALS, 0, 1000, origin)
    listener.wait(lambda: len(listener.rows) == 5)
    del amplifier
    listener.wait(lambda: any("has stopped" in text for text in listener.told))
    amplifier = outlet(name, NAMES[::-1], "millivolts")
    assert amplifier.wait_for_consumers(60)
    push(amplifier, SIGNALS[::-1] / 1000, 1500, 2500, origin)
    rows = listener.table(lambda: len(listener.rows) == 17)
    assert list(rows.state) == 5 * ["decoded"] + 7 * ["lost"] + 5 * ["decoded"]
    assert rows.p_left[12:].to_numpy() == pytest.approx(offline(decoder, SIGNALS[:, 1500:2500]), abs=1e-4)
    assert any("is back" in text for text in listener.told)


@pytest.mark.parametrize(
    ("stream", "reading"),
    [({"unit": "-3"}, {}), ({"names": [""] * 3}, {"units": "mV", "channel_names": tuple(NAMES)})],
    ids=["a power of ten", "no description"],
)
def test_millivolts_at_another_rate_are_converted(decoder, name, stream, reading, never_late):
    amplifier, faster = outlet(name, sfreq=500, **stream), resample_poly(SIGNALS[:, :3000], 2, 1, axis=1)
    listener = Listener(decoder, name, **reading)
    amplifier.push_chunk(np.ascontiguousarray(faster.T / 1000, "f4"))
    rows = listener.table(lambda: len(listener.rows) == 21)
    assert rows.p_left.to_numpy() == pytest.approx(offline(decoder, SIGNALS[:, :3000]), abs=0.02)


def test_a_stream_that_returns_at_another_rate_or_has_a_twin_is_refused(decoder, name):
    amplifiers = [outlet(name)]
    listener, amplifiers = Listener(decoder, name), []
    amplifiers.append(outlet(name, sfreq=500))
    assert "at 500 Hz, where it had 3 at 250" in str(listener.ended.exception(60))
    amplifiers.append(outlet(name))
    with pytest.raises(mijax.InputError, match="2 streams are called"):
        Listener(decoder, name)


def test_a_decoder_that_is_behind_skips_to_the_latest_window_and_says_so(decoder, name, monkeypatch, capsys):
    monkeypatch.setattr(session, "LATE_SECONDS", -1)
    amplifier = outlet(name)
    listener = Listener(decoder, name)
    push(amplifier, SIGNALS, 0, 10_000, local_clock() - 50)
    rows = listener.table(lambda: len(listener.rows) == 77)
    assert set(rows.state) == {"skipped", "decoded"} and rows.p_left[rows.state == "skipped"].isna().all()
    assert rows.p_left.iloc[-1] == pytest.approx(offline(decoder, SIGNALS[:, 9500:10_000])[0], abs=1e-5)
    assert "Decoding fell behind, and skipped" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ({"names": ["C3", "Cz", "Pz"]}, "C4"),
        ({"unit": "celsius"}, "'celsius', which is no voltage"),
        ({"sfreq": 0}, "no regular rate"),
        ({"sfreq": 20}, "nothing above 10 Hz"),
    ],
)
def test_a_stream_that_does_not_fit_the_checkpoint_is_refused(decoder, name, stream, cause, capsys):
    amplifier = outlet(name, **stream)
    assert command("live", decoder, "--lsl", name, "--name", name) == 2 and cause in capsys.readouterr().err
    del amplifier
