"""What all figures share: their look, and how they are saved."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from mijax.errors import InputError
from mijax.files import atomic_open, writing_to

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # safe for colour-blind readers
GREY = "#777777"
AROUND_GREY = "cividis"  # It runs from dark over grey to light, so that the sign survives printing in grey.
MARKERS = "osD^vP"  # These and the styles of lines tell series apart in grey.
LINE_STYLES = ("-", "--", "-.", ":")
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a $ in a name is a $
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "mijax",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int, size: tuple[float, float], **sharing: Any) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes of about `size` inches each."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((max(columns * size[0], 3.6) + 0.6, rows * size[1] + 0.7))
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def require_image_name(path: Path, flag: str) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{flag} {path}: the name must end in .png, .svg or .pdf.")


def save(figure: Figure, path: Path) -> None:
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_open(path) as file:
            file.write(rendered(figure, path.suffix[1:].lower()))
