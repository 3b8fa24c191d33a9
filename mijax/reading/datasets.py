"""Public data sets by name, downloaded once into the folders that MNE and MOABB use."""

import contextlib
import functools
import json
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from urllib.parse import urlsplit

from mijax.downloads import download_file, mirrored
from mijax.errors import InputError, unknown
from mijax.files import given_path
from mijax.reading.discovery import sniff
from mijax.reading.formats.eegmmidb import wanted_runs
from mijax.reading.options import ReadOptions
from mijax.trials.names import same_name


@dataclass(frozen=True)
class Download:
    url: str
    cache: str  # This folder, within the data folder, mirrors the path of the URL.
    subjects: tuple[str, ...]


_BNCI = "https://lampx.tugraz.at/~bci/database/"
DOWNLOADS = {
    "bciiv2a": Download(f"{_BNCI}001-2014/", "MNE-bnci-data", tuple(f"A{n:02d}" for n in range(1, 10))),
    "bciiv2b": Download(f"{_BNCI}004-2014/", "MNE-bnci-data", tuple(f"B{n:02d}" for n in range(1, 10))),
    "eegmmidb": Download(
        "https://physionet.org/files/eegmmidb/1.0.0/", "MNE-eegbci-data", tuple(f"S{n:03d}" for n in range(1, 110))
    ),
}


def _data_home(name: str) -> Path:
    """As MNE finds it: the data set's own setting, then MNE_DATA, each in the environment or its configuration file."""
    settings = {}
    with contextlib.suppress(OSError, ValueError):
        settings = json.loads((Path.home() / ".mne" / "mne-python.json").read_text())
    keys = (f"MNE_DATASETS_{'EEGBCI' if name == 'eegmmidb' else 'BNCI'}_PATH", "MNE_DATA")
    stated = (source[key] for key in keys for source in (os.environ, settings) if source.get(key))
    return given_path(next(stated, "~/mne_data"))


def _file_names(name: str, options: ReadOptions, subjects: Sequence[str] | None) -> list[str]:
    everyone = DOWNLOADS[name].subjects
    for subject in (s for s in subjects or () if not any(same_name(s, other) for other in everyone)):
        raise unknown("subject", subject, everyone)
    chosen = [one for one in everyone if not subjects or any(same_name(one, subject) for subject in subjects)]
    if name == "eegmmidb":
        return [f"{subject}/{subject}R{run:02d}.edf" for subject in chosen for run in sorted(wanted_runs(options))]
    return [f"{subject}{kind}.mat" for subject in chosen for kind in "TE"]


def published_checksums(name: str) -> dict[str, str]:
    """MNE ships PhysioNet's. None are published for BNCI's files."""
    if name != "eegmmidb":
        return {}
    lines = (resources.files("mne") / "data" / "eegbci_checksums.txt").read_text().splitlines()
    return dict(line.split()[:2] for line in lines if line.strip())


def _require_whole(path: Path, checksum: str | None) -> None:
    """Without a checksum, the file must at least read to its end."""
    import pooch

    from mijax.reading.formats.mat_variables import variables

    if checksum is not None:
        if not pooch.hashes.hash_matches(path, checksum):
            raise ValueError("it does not match its published checksum")
    elif sniff(path) != "mat" or "data" not in variables(path):
        raise ValueError("it is not the data set's file")


def fetch(name: str, options: ReadOptions, subjects: Sequence[str] | None) -> Path:
    """The folder that holds the set, after downloading whatever is missing."""
    download, names = DOWNLOADS[name], _file_names(name, options, subjects)
    url_path = urlsplit(download.url).path
    cache = _data_home(name) / download.cache
    # Older versions of MOABB mirror another address, so the set may lie elsewhere in the cache.
    folders = [cache / url_path.strip("/"), *sorted(cache.rglob(Path(url_path).name))]
    folder = max(folders, key=lambda folder: sum((folder / file).is_file() for file in names))
    missing = [file for file in names if not (folder / file).is_file()]
    base, checksums = mirrored(download.url), published_checksums(name) if missing else {}
    for number, file in enumerate(missing):
        print(f"Downloading {file} ({number + 1} of {len(missing)}) to {folder}", file=sys.stderr)
        try:
            download_file(base + file, folder / file, functools.partial(_require_whole, checksum=checksums.get(file)))
        except Exception as error:
            rest = missing[number:]
            listed = ", ".join(rest[:18]) + (f" and {len(rest) - 18} more" if len(rest) > 18 else "")
            raise InputError(
                f"Cannot download {base}{file} ({str(error)[:160]}). Try again, or fetch {listed} from {download.url} "
                f"on another machine and put them in {folder}."
            ) from None
    return folder
