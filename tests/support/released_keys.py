"""The keys of some studies' jobs. Run with a released mijax, this prints the record that later ones are held to."""

import importlib
import json
from importlib import metadata
from pathlib import Path

from flax import nnx

import mijax

TRIALS = Path(__file__).parents[1] / "storage" / "stored" / "format-1" / "trials.npz"
FOLDS = {"protocol": "loso"}
STUDIES = {
    **{name: {"methods": [name]} for name in ("tfoc", "tfoc-image", "tfoc-literal", "eegnet", "compact")},
    **{name: {"methods": [name]} for name in ("bandpower-cnn", "bandpower-lda", "csp-lda", "riemann-lr")},
    "waveform-lda": {"methods": ["waveform-lda"]},
    "cca-lda": {"methods": ["cca-lda"], "stimuli": ["left=13", "right=17"]},
    "tfoc with adamw": {"methods": ["tfoc"], "optimizers": ["adamw"], "reject": [900], "seeds": [3]},
    "compact with sgdm": {"methods": ["compact"], "optimizers": ["sgdm"], "epochs": 7, "mirror": ["train"]},
    "eegnet within": {"methods": ["eegnet"], "protocol": "within-kfold", "folds": 2, "audit_selection": True},
    "stft-xception": {"methods": ["stft-xception"], "weights": "random", **FOLDS},
    "fine-tuned squeezenet": {"methods": ["stockwell-squeezenet"], "weights": "random"},
    "frozen alexnet": {"methods": ["stockwell-alexnet"], "weights": "random", "freeze": True},
    "solved resnet": {"methods": ["stft-resnet18"], "weights": "random", "freeze": True, **FOLDS},
    **{name: {"methods": [name]} for name in ("shallow", "eeg-tcnet", "atcnet", "conformer", "tcformer", "fbcsp-lda")},
    "options": {
        "methods": ["eegnet"],
        "model": {"dropout": [0.25, 0.5]},
        "augment": ["noise"],
        "schedules": ["cosine"],
    },
    "channel sets": {"methods": ["csp-lda"], "channel_sets": ["C3,C4", "all"], "final_model": True, "seeds": [0, 1]},
    "fine-tuned resnet": {"methods": ["stockwell-resnet18"], "weights": "random"},
    "registered": {"methods": ["mine"]},
    "registered like compact": {"methods": ["mine-compact"]},
}


class Mine(nnx.Module):
    def __init__(self, shape, classes, rngs, rate=0.25):
        self.dropout, self.linear = nnx.Dropout(rate, rngs=rngs), nnx.Linear(shape[0], classes, rngs=rngs)

    def __call__(self, x):
        return self.linear(self.dropout(x.reshape(*x.shape[:2], -1).mean(2)))


def libraries():
    """A registered model's key digests what these libraries trace, so it holds only for the same versions."""
    return {name: metadata.version(name) for name in ("jax", "flax")}


def keys(make_plan, name):
    if name.startswith("registered"):
        mijax.register_model(STUDIES[name]["methods"][0], Mine, like="compact" if "compact" in name else "tfoc")
    return [job.key for job in make_plan(mijax.Study(**STUDIES[name]), mijax.load(TRIALS)).jobs]


if __name__ == "__main__":
    old_layout = (Path(mijax.__file__).parent / "study").is_dir()
    planner = importlib.import_module("mijax.study.plan" if old_layout else "mijax.planning.plan").make_plan
    found = {}
    for study in STUDIES:
        try:
            found[study] = keys(planner, study)
        except (mijax.InputError, TypeError):
            continue  # The release has no such method or setting.
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in found.items())
    print(f'{{"libraries": {json.dumps(libraries())}, "keys": {{\n{rows}\n}}}}')
