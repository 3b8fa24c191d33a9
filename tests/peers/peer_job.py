"""What the Keras and PyTorch trainers share. It needs NumPy and SciPy, and no mijax."""

import argparse
import os
import sys
import time

import numpy as np
from scipy import signal

BLOCKS = ((32, 0.2), (64, 0.4), (128, 0.4))
WARM_UP_STEPS = 3


def arguments():
    """Call this before importing a framework, which sizes its thread pools by the cores it sees."""
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="+")
    parser.add_argument("--core", type=int)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--loop", action="store_true")
    args = parser.parse_args()
    if args.core is not None:
        os.sched_setaffinity(0, {args.core})
    return args


def band_passed(x, band, sfreq):
    return signal.sosfiltfilt(signal.butter(6, band, "bandpass", fs=sfreq, output="sos"), x)


def spectra(x, sfreq, window):
    """(trial, channel, frequency, frame)."""
    x = np.pad(band_passed(x, (8, 30), sfreq), ((0, 0), (0, 0), (0, max(window - x.shape[2], 0))))
    return np.abs(signal.stft(x, nperseg=window)[2])[:, :, int(8 * window / sfreq) : int(30 * window / sfreq) + 1]


def waveforms(x, sfreq, samples):
    return signal.resample(band_passed(x, (4, 40), sfreq), samples, axis=2)


def load(path):
    """The job's index arrays, and `images`: its method's inputs, z-scored."""
    job = dict(np.load(path))
    x, sfreq = job.pop("signals"), float(job["sfreq"])
    x = spectra(x, sfreq, int(job["window"])) if job["window"] else waveforms(x, sfreq, int(job["samples"]))
    x = np.concatenate(list(x.swapaxes(0, 1)), -1) if job["method"] == "tfoc" else x
    training = x[job["training"]]
    job["images"] = ((x - training.mean()) / training.std()).astype(np.float32)
    return job


def time_training(train, batches):
    """Warms up, and then prints the trials/s of `train(batches)` for each line of standard input."""
    train(batches[:1, :WARM_UP_STEPS])
    print("ready", flush=True)
    for _ in sys.stdin:
        print(batches.size / train(batches), flush=True)


def seconds_of(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started
