"""Whose recording a file is, and from which session."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from mijax.errors import InputError
from mijax.files import absolute
from mijax.reading.options import ReadOptions
from mijax.reading.text.delimited import read_table
from mijax.text import naturally_sorted
from mijax.trials.names import known_class

FILE_COLUMNS = ("file", "path", "filename", "file name")
NOT_A_SUBJECT = re.compile(r"(?i)(train(ing)?|test(ing)?|val(idation)?|eval(uation)?|raw|(ses(sion)?|day|run)\W?_?\d+)")
HOW_TO_TELL = "Give --pattern, such as '{subject}_{session}*', or a --manifest with the columns file, subject, session."


@dataclass(frozen=True)
class Identity:
    subject: str
    session: str | None = None  # With None the file's content decides, and failing that it is 1.
    run: str | None = None
    dataset: str | None = None
    events: Path | None = None


def known_scheme(path: Path) -> Identity | None:
    stem = path.name.split(".")[0]
    if match := re.fullmatch(r"(?i)(B\d\d)(\d\d)[TE]", stem):
        return Identity(match[1].upper(), str(int(match[2])), "", "bciiv2b")
    if match := re.fullmatch(r"(?i)(B\d\d)([TE])", stem):
        return Identity(match[1].upper(), match[2].upper(), "", "bciiv2b")
    if match := re.fullmatch(r"(?i)(A\d\d)([TE])", stem):
        return Identity(match[1].upper(), "1" if match[2].upper() == "T" else "2", "", "bciiv2a")
    if match := re.fullmatch(r"(?i)BCICIV_(calib|eval)_ds1([a-g])(_1000Hz)?", stem):
        return Identity(match[2].lower(), "1" if match[1].lower() == "calib" else "2", "", "bciiv1")
    if match := re.fullmatch(r"(?i)(S\d{3})R(\d\d)([-_](epo|raw|eeg))?", stem):
        return Identity(match[1].upper(), "1", str(int(match[2])), "eegmmidb")
    if match := re.fullmatch(r"(?i)data_set_IVa_([a-z]{2})(_1000Hz)?", stem):
        return Identity(match[1].lower(), "1", "", "bciiii4a")
    if match := re.fullmatch(r"(?i)(.+)S(\d{3})R(\d{2,})\.dat", path.name):  # BCI2000 names its files so.
        return Identity(path_name(match[1]), str(int(match[2])))
    if match := re.match(r"sub-([^\W_]+)(?:_ses-([^\W_]+))?(?:_|$)", stem):
        folder = next((part[4:] for part in path.parent.parts[-2:] if part.startswith("ses-")), None)
        return Identity(match[1], match[2] or folder)
    return None


def task_of(path: Path) -> str | None:
    """The task in a file's name, where BIDS writes it after `task-`."""
    match = re.search(r"(?:^|_)task-([^\W_]+)", path.name)
    return match[1] if match else None


def path_name(path: Path | str) -> str:
    return unicodedata.normalize("NFC", str(path))


def _from_pattern(files: list[Path], pattern: str) -> dict[Path, Identity]:
    if pattern.count("{subject}") != 1 or pattern.count("{session}") > 1:
        raise InputError(f"--pattern {pattern!r} must hold {{subject}} once, and may hold {{session}} once.")
    tokens = {"{subject}": "(?P<subject>[^/]+?)", "{session}": "(?P<session>[^/]+?)", "*": "[^/]*"}
    parts = re.split(r"(\{subject\}|\{session\}|\*)", path_name(pattern))
    # A field just before `*` would match a single letter, so there it runs to the end of its word.
    body = "".join(tokens.get(part, re.escape(part)) for part in parts).replace("+?)[^/]*", r"+?)(?![^\W_])[^/]*")
    expression = re.compile(rf"(?:^|/){body}(?:\.[^/.]+)?$", re.IGNORECASE)
    matches = {file: expression.search(path_name(absolute(file).as_posix())) for file in files}
    if not any(matches.values()):
        raise InputError(f"--pattern {pattern!r} matches no file, such as {files[0]}.")
    return {file: Identity(m["subject"], m.groupdict().get("session")) for file, m in matches.items() if m}


def read_manifest(manifest: Path, root: Path, assumptions: list[str]) -> dict[Path, Identity]:
    """Paths count from the manifest's folder, else from the data's."""
    table = read_table(manifest, FILE_COLUMNS)
    assumptions += table.notes
    columns = [table.find(names) for names in (FILE_COLUMNS, ("subject", "participant"), ("session",), ("events",))]
    if None in columns[:2] or not table.rows:
        raise InputError(f"{manifest}: a manifest needs a header with the columns file and subject, and rows below it.")

    def locate(name: str, line: int) -> Path:
        forms = [unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD")]
        for candidate in (folder / form for folder in (manifest.parent, root) for form in forms):
            if candidate.is_file():
                return candidate
        raise InputError(f"{manifest}, line {line}: there is no file {name!r}.")

    values = [[""] * len(table.rows) if column is None else table.texts(column).tolist() for column in columns]
    identities: dict[Path, Identity] = {}
    for line, file, subject, session, events in zip(table.line_numbers, *values, strict=True):
        path = locate(file, line)
        subject, session = (re.sub(r"^(\d+)[.,]0+$", r"\1", name) for name in (subject, session))  # Excel writes 1.0.
        if not subject or path in identities:
            raise InputError(f"{manifest}, line {line}: {file} {'is listed twice' if subject else 'has no subject'}.")
        identities[path] = Identity(subject, session or None, events=locate(events, line) if events else None)
    spellings = {identity.subject for identity in identities.values()}
    if len({name.casefold() for name in spellings}) < len(spellings):
        raise InputError(f"{manifest}: some subjects differ only in letter case: {', '.join(sorted(spellings))}.")
    return identities


def _from_folders(files: list[Path], root: Path) -> dict[Path, Identity] | None:
    """One folder per subject, in which each subfolder, or else each file, is a session."""
    paths = {file: file.relative_to(root).parts for file in files}
    while len({parts[0] for parts in paths.values()}) == 1 and all(len(parts) > 2 for parts in paths.values()):
        paths = {file: parts[1:] for file, parts in paths.items()}
    if any(len(parts) < 2 or known_class(parts[0]) or NOT_A_SUBJECT.fullmatch(parts[0]) for parts in paths.values()):
        return None
    entries: dict[str, list[str]] = {}
    for parts in paths.values():
        entries.setdefault(parts[0], []).append(parts[1])
    order = {subject: naturally_sorted(names) for subject, names in entries.items()}
    return {
        file: Identity(path_name(parts[0]), str(order[parts[0]].index(parts[1]) + 1)) for file, parts in paths.items()
    }


def identify(files: list[Path], root: Path, options: ReadOptions, assumptions: list[str]) -> dict[Path, Identity]:
    """Files that are missing from the result could not be identified."""
    if options.pattern:
        return _from_pattern(files, options.pattern)
    known = {file: identity for file in files if (identity := known_scheme(file))}
    if known or not files:
        return known
    if root.is_dir() and (by_folder := _from_folders(files, root)):
        assumptions.append(
            "Each folder is taken to be a subject, and its files or subfolders, in order of name, sessions 1, 2, … "
            "(--pattern)."
        )
        return by_folder
    if len(files) == 1:
        assumptions.append("The file is taken to be one session of one subject, named after it (--pattern).")
        return {files[0]: Identity(path_name(files[0].name.split(".")[0]))}
    return {}
