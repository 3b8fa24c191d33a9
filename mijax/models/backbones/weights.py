"""Where a backbone's weights are: named by the user, or downloaded once."""

import functools
import hashlib
import sys
from pathlib import Path

from mijax.cache import cache_root
from mijax.downloads import download_file, mirrored
from mijax.errors import InputError
from mijax.models.backbones.catalogue import IMAGENET, RANDOM, Backbone
from mijax.models.backbones.tensor_files import read_tensors


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_weights(backbone: Backbone, stated: str) -> tuple[str, Path | None]:
    """What results call the weights, and their file. ImageNet's may still have to be fetched."""
    if stated.lower() == RANDOM:
        return RANDOM, None
    if stated.lower() == IMAGENET:
        return IMAGENET, cache_root() / "weights" / backbone.file
    path = Path(stated).expanduser().absolute()
    path = path / backbone.file if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"--weights: there is no file {path}. The weights of {backbone.title} are at {backbone.url}")
    read_tensors(path)
    return f"sha256:{_sha256(path)[:16]}", path


def _require_whole(backbone: Backbone, path: Path) -> None:
    if not _sha256(path).startswith(backbone.sha256_start):
        raise ValueError("it does not match its published checksum")
    read_tensors(path)


def fetch_weights(backbone: Backbone, path: Path) -> None:
    if path.is_file():
        return
    print(f"Downloading the ImageNet weights of {backbone.title} to {path}", file=sys.stderr)
    try:
        download_file(mirrored(backbone.url), path, functools.partial(_require_whole, backbone))
    except Exception as error:
        raise InputError(
            f"Cannot download the ImageNet weights of {backbone.title} ({str(error)[:160]}). Fetch {backbone.url} on "
            f"another machine, and save it as {path} or name it with --weights FILE. To train without them, say "
            "--weights random."
        ) from None
