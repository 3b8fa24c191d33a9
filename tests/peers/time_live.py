"""Times `mijax live` from outside: its delay over LSL, and its memory over a long replay."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SUPPORT = Path(__file__).parents[1] / "support"
os.environ["LSLAPICFG"] = str(SUPPORT / "lsl.cfg")
sys.path.append(str(SUPPORT))

import numpy as np  # noqa: E402
import psutil  # noqa: E402
import tyro  # noqa: E402
from amplifier import SFREQ, cued_recording, listen, outlet, write_recording  # noqa: E402
from mne_lsl.lsl import local_clock  # noqa: E402

SIGNALS = cued_recording(60)[0]


def started(checkpoint, log, *flags):
    command = [sys.executable, "-m", "mijax", "live", checkpoint, "--name", "timed", "--out", log, *flags]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def delays(inlet):
    """A probability carries the stamp of its window's last sample, which is the time when that was pushed."""
    found = []
    while stamp := inlet.pull_sample(5 if found else 60)[1]:
        found.append(local_clock() - stamp)
    return 1000 * np.array(found)


def time_delay(checkpoint, folder, seconds):
    amplifier = outlet("timed-eeg")
    process = started(checkpoint, folder / "live.csv", "--lsl", "timed-eeg", "--step", 0.1)
    try:
        inlet = listen("timed-probabilities")
        amplifier.wait_for_consumers(60)
        time.sleep(3)
        listening, began = ThreadPoolExecutor().submit(delays, inlet), time.perf_counter()
        for number, sample in enumerate(np.ascontiguousarray(SIGNALS.T[: seconds * SFREQ])):
            time.sleep(max(began + number / SFREQ - time.perf_counter(), 0))
            amplifier.push_sample(sample)
        found = listening.result()
    finally:
        process.terminate()
        process.wait()
    median, high, worst = np.percentile(found, [50, 99, 100])
    print(f"{len(found)} windows: median {median:.1f} ms, 99th percentile {high:.1f} ms, at worst {worst:.1f} ms")


def watch_memory(checkpoint, folder, hours):
    signals = np.tile(SIGNALS, round(hours * 3600 * SFREQ / SIGNALS.shape[1]))
    log, held = folder / "replay.csv", []
    process = started(checkpoint, log, "--replay", write_recording(folder / "long_raw.fif", signals), "--speed", 0)
    while process.poll() is None:
        if log.exists():
            held.append((log.stat().st_size, psutil.Process(process.pid).memory_info().rss / 1e6))
        time.sleep(0.5)
    sizes, megabytes = np.array([own for own in held if own[0] < log.stat().st_size]).T
    by_tenth = np.interp(np.linspace(0.1, 1, 10) * log.stat().st_size, sizes, megabytes)
    print(f"{len(log.read_text().splitlines()) - 1:,} windows. MB after each tenth: {by_tenth.round(1)}")


def main(checkpoint: Path, /, seconds: int = 120, hours: float = 10):
    """The checkpoint must read C3, Cz and C4. With 0 `seconds` or `hours`, that part is left out."""
    with tempfile.TemporaryDirectory() as folder:
        for measure, amount in ((time_delay, seconds), (watch_memory, hours)):
            if amount:
                measure(checkpoint, Path(folder), amount)


if __name__ == "__main__":
    tyro.cli(main)
