"""MATLAB files of any version. What one is depends on its variables, not its name."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from mijax.data.formats import Content, Request
from mijax.data.recording import Unusable
from mijax.machine import require_memory

RECORDING_VARIABLES = {"EEG", "nbchan", "cnt", "data"}
LABEL_FILES = {"classlabel", "true_y"}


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


def read(request: Request) -> Content:
    from mijax.data.formats import bciiv1, epochs_mat, graz

    path = request.path
    sizes = variable_sizes(path)
    needed = max(8 * sum(sizes.values()), path.stat().st_size)
    require_memory(2 * needed, f"Reading {path}", "Split it into a file per session.")
    if sizes.keys() & {"EEG", "nbchan"}:
        from mijax.data.formats import mne_files

        return mne_files.read(request)
    if "cnt" in sizes and "nfo" in sizes:
        return bciiv1.read(request, variables(path))
    if "data" in sizes:
        content = variables(path)
        runs = graz.bnci_runs(content["data"])
        return graz.read_bnci(request, runs) if runs else epochs_mat.read(request, content)
    if sizes.keys() & LABEL_FILES:
        return []
    raise Unusable(
        f"{path} is in no layout that mijax knows: its variables are {', '.join(sizes) or 'missing'}. "
        "Save trials as `data` (sample × channel × trial) and `label`."
    )
