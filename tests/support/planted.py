"""Small trials in which each second tells what the test wants it to."""

import numpy as np

import mijax

SFREQ, TRIALS = 100, 40
SECONDS = [f"{n}-{n + 1}" for n in range(6)]


def planted(classes_by_second, labels, seed=0):
    """`labels` are 0 or 1, shaped (subject, trial). In the n-th second, a rhythm shows the n-th such array."""
    rng, count = np.random.default_rng(seed), labels.size
    signals = 10 * rng.standard_normal((count, 3, len(SECONDS), SFREQ))
    for second, shown in enumerate(classes_by_second):
        signals[np.arange(count), 2 * shown.ravel(), second] += 30 * np.sin(2 * np.pi * 11 * np.arange(SFREQ) / SFREQ)
    return mijax.Trials(
        signals=signals.reshape(count, 3, -1).astype("f4"),
        labels=np.array(["left", "right"])[labels.ravel()],
        subjects=np.repeat([f"s{n + 1}" for n in range(len(labels))], labels.shape[1]),
        sfreq=SFREQ,
        channels=["C3", "Cz", "C4"],
    )


def coin_flips(subjects, seed=0):
    return np.random.default_rng(seed).permuted(np.tile([0, 1], (subjects, TRIALS // 2)), axis=1)


def lda_study(**settings):
    return mijax.Study(**{"methods": ["bandpower-lda"], "segments": SECONDS} | settings)
