"""Fetches one file, whole or not at all."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from mijax.files import temporary_beside

ATTEMPTS, RETRY_SECONDS, TIMEOUT_SECONDS = 3, 1.0, 30


def mirrored(url: str) -> str:
    """`MIJAX_MIRROR` replaces the host."""
    mirror = os.environ.get("MIJAX_MIRROR")
    return mirror.rstrip("/") + urlsplit(url).path if mirror else url


def download_file(url: str, target: Path, require_whole: Callable[[Path], None]) -> None:
    """With retries. The file appears only once `require_whole` has accepted it."""
    import pooch

    target.parent.mkdir(parents=True, exist_ok=True)
    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=TIMEOUT_SECONDS, chunk_size=2**16)
    for attempt in range(1, ATTEMPTS + 1):
        temporary = temporary_beside(target)
        try:
            downloader(url, str(temporary), None)
            require_whole(temporary)
            temporary.replace(target)
            return
        except Exception:
            if attempt == ATTEMPTS:
                raise
            time.sleep(RETRY_SECONDS * attempt)
        finally:
            temporary.unlink(missing_ok=True)
