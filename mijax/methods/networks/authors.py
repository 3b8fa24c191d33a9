"""How the authors of the field's networks train them, where that differs from the common recipe.

docs/methods.md names the sources. None of them stops early. Where they add as many recombined trials to a batch as it
has, both the batch and the epochs are doubled here, since `recombine` replaces half of a batch.
"""

from typing import Any


def _unfiltered(trials: Any) -> tuple[float, float]:
    """They do not filter, and the competition's files were recorded at 0.5 to 100 Hz."""
    return 0.5, min(100.0, 0.45 * trials.sfreq)


RECIPES: dict[str, dict[str, Any]] = {
    "eeg-tcnet": {
        "band": _unfiltered,
        "epochs": 750,
        "patience": None,
        "model": {
            "taps": 32,
            "dropout": 0.2,
            "tcn_dropout": 0.3,
            "first_elu": False,
            "max_norm": 1.0,
            "head_bound": "class",
        },
    },
    "atcnet": {
        "band": _unfiltered,
        "epochs": 500,
        "patience": None,
        "schedule": "plateau",
        "model": {"max_norm": 0.6, "conv_penalty": 0.009, "head_penalty": 0.5, "head_bound": "free"},
    },
    "conformer": {"epochs": 2 * 2000, "patience": None, "batch_size": 2 * 72, "momentum": 0.5},
    "tcformer": {
        "band": _unfiltered,
        "epochs": 2 * 125,
        "patience": None,
        "batch_size": 2 * 48,
        "augment": "recombine",
        "learning_rate": 9e-4,
        "schedule": "warm-cosine",
        "momentum": 0.5,
        "l2_penalty": 1e-3,
        "model": {"layers": 5},
    },
}
