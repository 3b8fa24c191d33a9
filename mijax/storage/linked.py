"""Files that a run stores once and all its checkpoints link to: frozen weights, and the marks of the people."""

import hashlib
from pathlib import Path

import numpy as np
from filelock import FileLock
from safetensors.numpy import save

from mijax.files import atomic_open
from mijax.locks import acquired

PATIENCE_SECONDS = 900.0


def stored_once(folder: Path, content: bytes, suffix: str) -> Path:
    """The file in `folder` that holds this content. It is named after that, and is written again if damaged."""
    path = folder / f"{hashlib.sha256(content).hexdigest()[:20]}{suffix}"
    folder.mkdir(exist_ok=True)
    # Two workers that both wrote the file would leave their checkpoints linked to two copies.
    with acquired(FileLock(path.with_suffix(".lock")), PATIENCE_SECONDS):
        if not path.is_file() or path.read_bytes() != content:
            with atomic_open(path) as file:
                file.write(content)
    return path


def stored_backbone(folder: Path, weights: dict[str, np.ndarray]) -> Path:
    return stored_once(folder, save({name: np.ascontiguousarray(x) for name, x in weights.items()}), ".safetensors")
