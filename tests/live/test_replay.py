"""`predict --sliding`, and a replay through `mijax live`."""

import io
import json
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from amplifier import NAMES, SFREQ, cued_recording, write_recording
from rich.console import Console
from rich.live import Live
from studies import command

import mijax
from mijax.decoding.given import Given
from mijax.live.decoder import Decoder
from mijax.live.display import Display
from mijax.live.recordings import Origin
from mijax.live.session import decode
from mijax.live.sources import Replay
from mijax.settings.commanding import Commanding


@pytest.mark.parametrize("speed", [0, 90])
def test_a_replay_gives_what_predict_gives(decoder, tmp_path, name, speed, capsys):
    signals, cues, labels = cued_recording()
    signals[:, 3000:3010], signals[2, 8000:9000] = np.nan, 0
    path, flags = write_recording(tmp_path / "a_raw.fif", signals, cues, labels), ["--step", 0.3, "--threshold", 0.8]
    assert command("predict", decoder, path, "--sliding", "--out", tmp_path / "a.csv", *flags) == 0
    flags += ["--speed", speed, "--name", name]
    assert command("live", decoder, "--replay", path, "--out", tmp_path / "b.csv", *flags) == 0
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    rows, said = pd.read_csv(tmp_path / "b.csv"), capsys.readouterr()
    assert set(rows.state) == {"decoded", "lost", "fault"} and (rows.p_left.notna() == (rows.state == "decoded")).all()
    assert said.out.count("Command: ") == rows.command.count() > 3 and "Channel C4 is flat" in said.err


def test_predict_scores_the_commands_that_it_lists(decoder, recording, tmp_path, capsys):
    assert command("predict", decoder, recording, "--sliding", "--out", tmp_path / "a.csv", "--json") == 0
    facts, given = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "a.csv").dropna(subset="command")
    _, cues, labels = cued_recording()
    within = [given[given.time.between(cue, cue + 4, "right")] for cue in cues]
    hits = [x.time.iloc[0] - cue for x, cue, y in zip(within, cues, labels, strict=True) if list(x.command[:1]) == [y]]
    assert len(hits) >= 4 and facts["hit_rate"] == len(hits) / 6 and facts["median_latency"] == np.median(hits)
    at_rest = len(given) - sum(map(len, within))
    assert facts["false_activations_per_minute"] == pytest.approx(at_rest / (22.25 / 60))
    assert (tmp_path / "a-use.png").read_bytes().startswith(b"\x89PNG")


def played(decoder, signals, display, log=lambda row: None):
    origin, like = Origin(None, None, "[red]amplifier"), Given(signals, NAMES, SFREQ, None)
    own = Decoder(mijax.load_checkpoint(decoder), origin, like, Commanding())
    return decode(Replay(origin, like, 0), own, lambda *_: None, log, display, threading.Event())


@pytest.mark.filterwarnings("ignore:Channel Cz is flat")
def test_the_panel_shows_the_probabilities_and_each_channels_state(decoder):
    signals, screen = cued_recording()[0][:, :2000], io.StringIO()
    for gains in (1, np.c_[[1, 0, 1]]):
        with Live(console=Console(file=screen), auto_refresh=False) as panel:
            played(decoder, gains * signals, Display(panel))
    text = screen.getvalue()
    assert "[red]amplifier, replaying: 8.0 s, decoded" in text and text.count(" µV") == 5 and "Cz flat" in text


def test_memory_does_not_grow(decoder):
    signals, held = np.tile(cued_recording()[0], 6), []
    tracemalloc.start()
    played(decoder, signals, Display(None), lambda row: row[2] % 400 or held.append(tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    assert len(held) == 3 and held[2] - held[1] < 30_000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "either --lsl NAME or --replay FILE"),
        (["--lsl", "a", "--speed", 2], "goes only with --replay"),
        (["--replay", "FILE", "--threshold", 70], "a probability from 0 to 1"),
        (["--replay", "FILE", "--dwell", -1], "0 or more"),
        (["--replay", "FILE", "--step", 0.001], "at least one sample"),
        (["--replay", "FILE", "--bad-channels", "C5"], "C5"),
        (["--replay", "FILE", "--out", "FILE"], "cued_raw.fif"),
        (["--replay", "TRIALS"], "already cut"),
    ],
)
def test_bad_input_is_refused(decoder, recording, trials_file, name, flags, cause, capsys):
    flags = [{"FILE": recording, "TRIALS": trials_file}.get(flag, flag) for flag in flags]
    assert command("live", decoder, "--name", name, *flags) == 2 and cause in capsys.readouterr().err
