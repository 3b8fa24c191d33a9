"""Where a backbone's weights are: named by the user, or downloaded once."""

import contextlib
import functools
import hashlib
from pathlib import Path

from mijax.cache import cache_root
from mijax.downloads import download_file, mirrored
from mijax.errors import InputError
from mijax.files import absolute, given_path
from mijax.models.backbones.catalogue import IMAGENET, RANDOM, Backbone
from mijax.models.backbones.tensor_files import read_tensors
from mijax.text import say

HUB_FILE = "model.safetensors"


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_weights(backbone: Backbone, stated: str) -> tuple[str, Path | None]:
    """What results call the weights, and their file. ImageNet's may still have to be fetched."""
    if stated.lower() == RANDOM:
        return RANDOM, None
    if stated.lower() == IMAGENET:
        return IMAGENET, cache_root() / "weights" / backbone.file
    path = absolute(given_path(stated))
    path = path / backbone.file if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"--weights: there is no file {path}. The weights of {backbone.title} are at {backbone.url}")
    read_tensors(path)
    return f"sha256:{_sha256(path)[:16]}", path


def _require_whole(backbone: Backbone, path: Path) -> None:
    if not _sha256(path).startswith(backbone.sha256_start):
        raise ValueError("it does not match its published checksum")
    read_tensors(path)


def _from_hub(backbone: Backbone, offline: bool) -> Path:
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download(str(backbone.hub), HUB_FILE, local_files_only=offline))


def fetched_file(backbone: Backbone, path: Path) -> Path:
    """Where `fetch_weights` left them: at `path`, or in Hugging Face's cache. It asks no server."""
    if path.is_file() or not backbone.hub:
        return path
    try:
        return _from_hub(backbone, offline=True)
    except OSError:
        raise InputError(
            f"The ImageNet weights of {backbone.title} are neither at {path} nor in Hugging Face's cache. On a "
            "cluster, set HF_HOME to a folder that all nodes see."
        ) from None


def fetch_weights(backbone: Backbone, path: Path) -> None:
    with contextlib.suppress(InputError):
        if fetched_file(backbone, path).is_file():
            return
    by_hub = backbone.hub and mirrored(backbone.url) == backbone.url
    say(f"Downloading the ImageNet weights of {backbone.title} {'from Hugging Face' if by_hub else f'to {path}'}.")
    try:
        if by_hub:
            read_tensors(_from_hub(backbone, offline=False))
        else:
            download_file(mirrored(backbone.url), path, functools.partial(_require_whole, backbone))
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())[:160]
        raise InputError(
            f"Cannot download the ImageNet weights of {backbone.title} ({cause}). Fetch {backbone.url} on "
            f"another machine, and save it as {path} or name it with --weights FILE. To train without them, say "
            "--weights random."
        ) from None
