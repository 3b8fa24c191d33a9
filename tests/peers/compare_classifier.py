"""Times scikit-learn's `cross_val_score` with `mijax.Classifier` and with braindecode's `EEGClassifier`.

    python tests/peers/compare_classifier.py FOLDER --peer-python PYTHON [--method NAME…] [--epochs N] [--n-jobs N…]

Both leave out each of four groups of subjects, validate on a tenth of the rest, and run all epochs with Adam in
batches of 64. Each time is of a fresh process, from the call to the scores. braindecode is given trials that are
band-passed and scaled already, while mijax does that within its time. Nothing else may run meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from braindecode_models import braindecode_model
from peer_job import band_passed
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import GroupKFold, cross_val_score


class Braindecode(ClassifierMixin, BaseEstimator):
    """Makes an `EEGClassifier` within the process that fits it, so that denormals are flushed there too."""

    def __init__(self, method, epochs):
        self.method, self.epochs = method, epochs

    def fit(self, X, y):
        warnings.simplefilter("ignore")
        module = braindecode_model(self.method, *X.shape[1:])
        import torch
        from braindecode import EEGClassifier
        from skorch.dataset import ValidSplit

        torch.set_flush_denormal(True)
        recipe = {"optimizer": torch.optim.Adam, "lr": 1e-3, "batch_size": 64, "max_epochs": self.epochs}
        self.net_ = EEGClassifier(module, train_split=ValidSplit(0.1, stratified=True), verbose=0, **recipe).fit(X, y)
        self.classes_ = np.unique(y)
        return self

    def predict(self, X):
        return self.net_.predict(X)


def time_one(side, file, method, epochs, n_jobs):
    data = np.load(file)
    X, y, subjects, sfreq = data["X"], data["y"], data["subjects"], float(data["sfreq"])
    if side == "mijax":
        import mijax

        estimator = mijax.Classifier(method, sfreq=sfreq, epochs=int(epochs), patience=int(epochs))
    else:
        braindecode_model(method, *X.shape[1:])  # Its imports are not timed.
        X, estimator = band_passed(X, (4, 40), sfreq), Braindecode(method, int(epochs))
        X = np.ascontiguousarray((X - X.mean()) / X.std(), np.float32)
    started = time.perf_counter()
    scores = cross_val_score(
        estimator, X, y, groups=subjects, cv=GroupKFold(4), n_jobs=int(n_jobs), error_score="raise"
    )
    print(json.dumps({"seconds": round(time.perf_counter() - started, 1), "accuracy": round(scores.mean(), 3)}))


def main():
    import mijax

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--method", nargs="+", default=["shallow", "atcnet"])
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--n-jobs", nargs="+", type=int, default=[2, 1])
    args = parser.parse_args()
    trials = mijax.load(args.data)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trials.npz")
        np.savez(file, X=trials.cut((0, 4)), y=trials.codes().astype(int), subjects=trials.subjects, sfreq=trials.sfreq)
        for method in args.method:
            environment = os.environ | {"MIJAX_CACHE": str(Path(folder, method))}
            runs = [("mijax", "empty cache", args.n_jobs[0])]
            runs += [(side, "", n_jobs) for n_jobs in args.n_jobs for side in ("mijax", "braindecode")]
            for side, note, n_jobs in runs:
                python = sys.executable if side == "mijax" else args.peer_python
                command = [python, __file__, "--one", side, file, method, str(args.epochs), str(n_jobs)]
                found = subprocess.check_output(command, env=environment, text=True).splitlines()[-1]
                print(f"{method}, n_jobs={n_jobs}, {side} {note}: {found}", flush=True)


if __name__ == "__main__":
    time_one(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main()
