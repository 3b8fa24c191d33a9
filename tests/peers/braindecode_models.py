"""braindecode's networks under mijax's names. It needs torch and braindecode, and no mijax."""

import sys
from unittest.mock import MagicMock

CLASSES = {
    "shallow": "ShallowFBCSPNet",
    "eeg-tcnet": "EEGTCNet",
    "atcnet": "ATCNet",
    "conformer": "EEGConformer",
    "tcformer": "TCFormer",
}


def braindecode_model(method, channels, samples, classes=2, **options):
    try:
        import torchaudio  # noqa: F401
    except (ImportError, OSError):  # Its library loads only beside its own build of torch, and these five never use it.
        sys.modules |= dict.fromkeys(("torchaudio", "torchaudio.functional", "torchaudio.transforms"), MagicMock())
    from braindecode import models

    return getattr(models, CLASSES[method])(n_chans=channels, n_times=samples, n_outputs=classes, **options)
