"""Times `--permutations` for bandpower-lda against scikit-learn's `permutation_test_score`, on all cores.

    python tests/peers/compare_permutations.py FOLDER [PERMUTATIONS]

Each side is a fresh process that reads FOLDER and leaves each subject out. scikit-learn runs the same pipeline from the
signals on, and then once more on features that were computed beforehand.
"""

import itertools
import sys
import tempfile

import pandas as pd
from time_baselines import timed


def band_power(signals, sfreq):
    import numpy as np
    from scipy import signal

    from mijax.methods.baselines.bandpower_lda import EDGES

    hz, density = signal.welch(signals, sfreq, nperseg=round(sfreq))
    bands = [density[..., (hz >= low) & (hz < high)].mean(-1) for low, high in itertools.pairwise(EDGES)]
    return np.log(np.concatenate(bands, 1))


def peer(folder, count, start):
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.model_selection import LeaveOneGroupOut, permutation_test_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, StandardScaler

    import mijax

    trials = mijax.load(folder)
    x, features = trials.cut((0, 4)), FunctionTransformer(band_power, kw_args={"sfreq": trials.sfreq})
    x, features = (x, features) if start == "signals" else (features.transform(x), "passthrough")
    model = make_pipeline(features, StandardScaler(), LinearDiscriminantAnalysis("lsqr", "auto"))
    how = {"groups": trials.subjects, "cv": LeaveOneGroupOut(), "n_permutations": int(count), "n_jobs": -1}
    score, null, _ = permutation_test_score(model, x, trials.labels, **how)
    print(f"{100 * score:.1f}%, null {100 * null.mean():.1f} ± {100 * null.std():.1f}")


def main(folder, count="99"):
    with tempfile.TemporaryDirectory() as out:
        flags = ["--methods", "bandpower-lda", "--data", folder, "--permutations", count, "--out", out]
        ours, _ = timed("-m", "mijax", "study", *flags)
        score, *null = 100 * pd.read_csv(f"{out}/permutations.csv").accuracy
    print(f"mijax: {ours:.1f} s ({score:.1f}%, null {pd.Series(null).mean():.1f} ± {pd.Series(null).std(ddof=0):.1f})")
    for start in ("features", "signals"):
        theirs, scores = timed(__file__, folder, count, start)
        print(
            f"scikit-learn from {start}: {theirs:.1f} s ({scores.strip()}), {theirs / ours:.1f} times as long",
            flush=True,
        )


if __name__ == "__main__":
    (peer if len(sys.argv) == 4 else main)(*sys.argv[1:])
