"""What the Keras and PyTorch trainers share. It needs NumPy and SciPy, and no mijax."""

import argparse
import os
import time

import numpy as np
from scipy import signal

BLOCKS = ((32, 0.2), (64, 0.4), (128, 0.4))
WARM_UP_STEPS = 5


def arguments():
    """Call this before importing a framework, which sizes its thread pools by the cores it sees."""
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="+")
    parser.add_argument("--core", type=int)
    parser.add_argument("--loop", action="store_true")
    args = parser.parse_args()
    if args.core is not None:
        os.sched_setaffinity(0, {args.core})
    return args


def load(path):
    """The job's index arrays, and `images`: z-scored spectra (trial, frequency, channel × frame)."""
    job = dict(np.load(path))
    sfreq, window = float(job["sfreq"]), int(job["window"])
    x = signal.sosfiltfilt(signal.butter(6, (8, 30), "bandpass", fs=sfreq, output="sos"), job.pop("signals"))
    x = np.pad(x, ((0, 0), (0, 0), (0, max(window - x.shape[2], 0))))
    x = np.abs(signal.stft(x, nperseg=window)[2])[:, :, int(8 * window / sfreq) : int(30 * window / sfreq) + 1]
    training = x[job["training"]]
    x = (x - training.mean()) / training.std()
    job["images"] = np.concatenate(list(x.swapaxes(0, 1)), -1).astype(np.float32)
    return job


def time_training(train, batches):
    """Warms up, waits for the other processes, then prints the trials/s of `train(batches)`."""
    train(batches[:1, :WARM_UP_STEPS])
    print("ready", flush=True)
    input()
    print(batches.size / train(batches))


def seconds_of(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started
