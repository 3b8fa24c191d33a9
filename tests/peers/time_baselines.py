"""Times the linear baselines against the same pipelines in pyRiemann and scikit-learn.

    python tests/peers/time_baselines.py FOLDER

Each side is a fresh process that reads FOLDER with all channels, leaves each subject out, and may use every core.
"""

import subprocess
import sys
import tempfile
import time

METHODS = ("csp-lda", "riemann-lr", "waveform-lda")


def peer(method, folder):
    import numpy as np
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP
    from pyriemann.tangentspace import TangentSpace
    from scipy import signal
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
    from sklearn.pipeline import make_pipeline

    import mijax
    from mijax.features.geometry import bin_means

    trials = mijax.load(folder, channels="all")
    x, lda = trials.cut((0, 4)), LinearDiscriminantAnalysis("lsqr", "auto")
    if method == "waveform-lda":
        x, model = (x @ bin_means(x.shape[2], 25)).reshape(len(x), -1), lda
    else:  # covariances once, not in every fold
        x = signal.sosfiltfilt(signal.butter(6, (8, 30), "bandpass", fs=trials.sfreq, output="sos"), x)
        x = Covariances("oas").transform(x)
        model = make_pipeline(*((CSP(6), lda) if method == "csp-lda" else (TangentSpace(), LogisticRegression())))
    scores = cross_val_score(model, x, trials.labels, groups=trials.subjects, cv=LeaveOneGroupOut(), n_jobs=-1)
    print(f"{100 * np.mean(scores):.1f}")


def timed(*arguments):
    started = time.perf_counter()
    output = subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - started, output


def main(folder):
    for method in METHODS:
        with tempfile.TemporaryDirectory() as out:
            flags = ["--methods", method, "--channels", "all", "--data", folder, "--out", out]
            ours, _ = timed("-m", "mijax", "study", *flags)
        theirs, accuracy = timed(__file__, folder, method)
        print(f"{method}: mijax {ours:.1f} s, with checkpoints and report; peer {theirs:.1f} s ({accuracy.strip()}%)")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else peer(sys.argv[2], sys.argv[1])
