"""MATLAB files of any version. What one is depends on its variables, not its name."""

from mijax.machine import require_memory
from mijax.reading.formats import bciiv1, epochs_mat, graz
from mijax.reading.formats.mat_variables import variable_sizes, variables
from mijax.reading.formats.request import Content, Request
from mijax.reading.recording import Unusable

LABEL_FILES = {"classlabel", "true_y"}


def read(request: Request) -> Content:
    path = request.path
    sizes = variable_sizes(path)
    needed = max(8 * sum(sizes.values()), path.stat().st_size)
    require_memory(2 * needed, f"Reading {path}", "Split it into a file per session.")
    if sizes.keys() & {"EEG", "nbchan"}:
        from mijax.reading.formats import mne_files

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
