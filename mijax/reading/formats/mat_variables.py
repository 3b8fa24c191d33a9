"""The variables of a MATLAB file of any version."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from mijax.reading.channels.roles import role_of, squeezed

RECORDING_VARIABLES = {"EEG", "nbchan", "cnt", "data", "P_C_S", "x_train"}
RATE_NAME = re.compile(r"sfreq|sr|(eeg)?(fs|rate|srate)|fsamp(le)?|samp(le|ling)?(rate|freq(uency)?)(hz)?")


def _is_hdf5(path: Path) -> bool:
    return scipy.io.matlab.matfile_version(path)[0] == 2


def variable_sizes(path: Path) -> dict[str, int]:
    """Elements per variable, from the headers alone."""
    if not _is_hdf5(path):
        return {name: math.prod(shape) for name, shape, _ in scipy.io.whosmat(path)}
    import h5py

    def size(node: Any) -> int:
        return sum(map(size, node.values())) if isinstance(node, h5py.Group) else node.size or 0

    with h5py.File(path) as file:
        return {name: size(node) for name, node in file.items()}


def is_struct(path: Path, name: str) -> bool:
    if not _is_hdf5(path):
        return any(found == name and kind == "struct" for found, _, kind in scipy.io.whosmat(path))
    import h5py

    with h5py.File(path) as file:
        return isinstance(file.get(name), h5py.Group)


def holds_signals(path: Path) -> bool:
    """By its variables' names and sizes alone."""
    sizes = variable_sizes(path)
    telling = any(RATE_NAME.fullmatch(squeezed(name)) or role_of(name) == "marker" for name in sizes)
    if len(sizes) == 1 and is_struct(path, *sizes) and path.stat().st_size > 4000:  # One struct may hold everything.
        return True
    return bool(RECORDING_VARIABLES & sizes.keys()) or (telling and max(sizes.values()) > 1000)


def variables(path: Path) -> dict[str, Any]:
    """Structs become dicts and cells lists; axes of length one are dropped."""
    if _is_hdf5(path):
        from pymatreader import read_mat

        return read_mat(path)
    return scipy.io.loadmat(path, simplify_cells=True)


def vector(value: Any, kind: type = float) -> np.ndarray:
    return np.asarray([] if value is None else value).astype(kind).ravel()
