"""The variables of a MATLAB file of any version."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

RECORDING_VARIABLES = {"EEG", "nbchan", "cnt", "data"}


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


def variables(path: Path) -> dict[str, Any]:
    """Structs become dicts and cells lists; axes of length one are dropped."""
    if _is_hdf5(path):
        from pymatreader import read_mat

        return read_mat(path)
    return scipy.io.loadmat(path, simplify_cells=True)


def vector(value: Any, kind: type = float) -> np.ndarray:
    return np.asarray([] if value is None else value).astype(kind).ravel()
