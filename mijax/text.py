"""Users' text: decoding it, ordering it, and keeping it text in spreadsheets."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import charset_normalizer

from mijax.errors import InputError

LATIN_PAGES = ("cp1252", "cp1250")
OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4 and not head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4 and not head[1::2].count(0):
        return "utf-16-be"
    return "utf-8-sig"


def _code_page(content: bytes) -> str:
    """Of text that is not Unicode. A few accents among plain letters give a detector nothing to go by."""
    words = re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", content[: 2**20])
    foreign = [word for word in words if re.search(rb"[\x80-\xff]{3}|^[\x80-\xff]{2}$", word)]
    if len(foreign) <= len(words) / 3:
        return next((page for page in LATIN_PAGES if "\ufffd" not in content.decode(page, "replace")), "latin1")
    best = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=list(OTHER_PAGES)).best()
    return best.encoding if best else LATIN_PAGES[0]


def read_text(path: Path, notes: list[str] | None = None) -> str:
    """With plain line ends. `notes` is told of a code page that had to be guessed."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    encoding = encoding_of(content[:512])
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or content.startswith(codecs.BOM_UTF8):
            raise InputError(f"{path} begins as Unicode text and breaks off at byte {error.start:,}.") from None
        encoding = _code_page(content)
        text = content.decode(encoding, "replace")
        if notes is not None:
            notes.append(f"Text that is not Unicode is taken to be {encoding}. If names look wrong, save it as UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")
    # Text copied from a page may have fences.
    return re.sub(r"(?m)^```\w*$", "", text) if text.startswith("```") else text


def natural_key(name: object) -> tuple:
    """Orders S2 before S10."""
    parts = re.split(r"([0-9]+)", str(name))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(name)


def naturally_sorted(names: Iterable[object]) -> list[str]:
    return sorted(map(str, set(names)), key=natural_key)


def spreadsheet_text(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers pass unchanged."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return value


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(spreadsheet_text, row) for row in rows)
    return buffer.getvalue()


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('s') else 's'}"


def enumerated(values: Iterable[object], last: str = "or") -> str:
    """Each value once, as in "a, b or c"."""
    words = list(dict.fromkeys(map(str, values)))
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def say(text: str) -> None:
    """Progress and warnings go to standard error."""
    print(text, file=sys.stderr, flush=True)


def first_few(sentences: Iterable[str], most: int = 5) -> list[str]:
    distinct = list(dict.fromkeys(sentences))
    return distinct[:most] + [f"There are {len(distinct) - most:,} more such warnings."] * (len(distinct) > most)
