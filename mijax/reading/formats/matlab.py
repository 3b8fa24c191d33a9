"""MATLAB files of any version. What one is depends on its variables, not its name."""

from mijax.machine import require_memory
from mijax.reading.formats import bciii, bciiv1, graz, gtec, plain_arrays
from mijax.reading.formats.mat_variables import is_struct, variable_sizes, variables
from mijax.reading.formats.request import Content, Request

LABEL_FILES = {"classlabel", "true_y"}


def read(request: Request) -> Content:
    path = request.path
    sizes = variable_sizes(path)
    needed = max(8 * sum(sizes.values()), path.stat().st_size)
    require_memory(2 * needed, f"Reading {path}", "Split it into a file per session.")
    if "nbchan" in sizes or ("EEG" in sizes and is_struct(path, "EEG")):
        from mijax.reading.formats.via_mne import files

        return files.read(request)
    content = variables(path)
    if "cnt" in sizes and "nfo" in sizes:
        return bciiv1.read(request, content)
    if isinstance(content.get("P_C_S"), dict):
        return gtec.read(request, content["P_C_S"])
    if "x_train" in sizes:
        return bciii.read(request, content)
    if runs := graz.bnci_runs(content.get("data")):
        return graz.read_bnci(request, runs)
    if sizes.keys() & LABEL_FILES and "data" not in sizes:
        return []
    return plain_arrays.read(request, content)
