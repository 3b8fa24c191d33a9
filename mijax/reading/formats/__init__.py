"""One module per format. A reader takes a file and returns its recordings, or its finished `Trials`."""

import importlib

from mijax.reading.formats.request import Content, Request

# A kind of file → its module, which is imported when such a file is met.
READERS = {
    **dict.fromkeys(("edf", "bdf", "gdf", "vhdr", "fif", "fif.gz", "mne"), "formats.via_mne.files"),
    **dict.fromkeys(("xdf", "xdfz"), "formats.xdf"),
    "bci2000": "formats.bci2000",
    "mat": "formats.matlab",
    "npz": "formats.npz",
    "npy": "formats.npy",
    "text": "text.signals",
}


def read(request: Request) -> Content:
    return importlib.import_module(f"mijax.reading.{READERS[request.kind]}").read(request)
