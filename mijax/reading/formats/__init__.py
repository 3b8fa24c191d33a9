"""One module per format. A reader takes a file and returns its recordings, or its finished `Trials`."""

import importlib

from mijax.reading.formats.request import Content, Request

# A kind of file → its module, which is imported when such a file is met.
READERS = {
    **dict.fromkeys(("edf", "bdf", "gdf", "vhdr", "fif", "fif.gz"), "mne_files"),
    "mat": "matlab",
    "npz": "npz",
    "text": "text",
}


def read(request: Request) -> Content:
    return importlib.import_module(f"{__name__}.{READERS[request.kind]}").read(request)
