"""Presets and TOML study files."""

import dataclasses
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from mijax.errors import InputError, unknown
from mijax.files import absolute, given_path
from mijax.models.backbones.catalogue import IMAGENET, RANDOM
from mijax.reading.options import PATH_OPTIONS, ReadOptions
from mijax.settings.study import NONE, Study
from mijax.text import read_text

FORMAT = 1
PATH_KEYS = ("data", "test_data", "weights", "start_from", *PATH_OPTIONS)
SEVERAL_PATHS = ("data", "start_from")
WORDS = {"weights": (IMAGENET, RANDOM), "start_from": (NONE,)}  # Under these keys, these words are no paths.
PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}
_STUDY_KEYS, _READ_KEYS = ([entry.name for entry in dataclasses.fields(kind)] for kind in (Study, ReadOptions))


@dataclass(frozen=True)
class StudyFile:
    """What a preset or a TOML file states. `preset` is the part of `study` that the user did not write."""

    study: Study = field(default_factory=Study)
    reading: ReadOptions = field(default_factory=ReadOptions)
    data: str | Sequence[str] | None = None
    out: str | None = None
    preset: Study | None = field(default=None, compare=False)
    test_data: str | None = None

    def text(self) -> str:
        """As TOML that stands alone wherever it is put: without a preset, and with absolute paths."""
        sources = {"data": self.data, "test_data": self.test_data}
        values = {"format": FORMAT, **sources, **self.reading.stated(), **self.study.stated()}
        stages = {"steps": list(map(_portable, self.study.steps))} if self.study.steps else {}
        return tomli_w.dumps(_portable(values) | stages)


def _portable(values: Mapping[str, Any]) -> dict[str, Any]:
    def portable(key: str, value: Any) -> Any:
        if key in SEVERAL_PATHS and not isinstance(value, str):
            return [portable(key, one) for one in value]
        if key in PATH_KEYS and value.lower() not in WORDS.get(key, ()) and (path := given_path(value)).exists():
            return str(absolute(path))
        return value

    return {key: portable(key, value) for key, value in values.items() if value is not None}


def open_study(name: str | Path) -> StudyFile:
    """A preset by name, or a TOML file. Its keys are the flags' names; its paths count from its own folder."""
    path = PRESETS.get(str(name), given_path(name))
    if not path.is_file():
        if path.suffix.lower() == ".toml":
            raise InputError(f"{path}: no such study file.")
        raise unknown("preset", str(name), PRESETS)
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path}: not valid TOML: {error}. A line looks like: segments = ["0-4", "1-3"]') from None
    except RecursionError:
        raise InputError(
            f"{path}: its lists or tables are nested too deeply. No setting needs more than three levels."
        ) from None
    try:
        file = _interpret(table, path.parent)
    except (InputError, RecursionError) as error:
        cause = "its tables are nested too deeply." if isinstance(error, RecursionError) else error
        raise InputError(f"{path}: {cause}") from None
    return dataclasses.replace(file, preset=file.study) if str(name) in PRESETS else file


def _located(key: str, value: Any, folder: Path) -> str:
    """A path as it counts from that folder, or a name as it is."""
    if not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes.")
    beside = given_path(folder / os.path.expanduser(value))
    named_set = key.endswith("data") and not beside.exists() and Path(value).stem == value
    return value if key == "preset" or named_set or value.lower() in WORDS.get(key, ()) else str(beside)


def _interpret(table: dict[str, Any], folder: Path) -> StudyFile:
    values = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if not table:
        raise InputError('the file is empty. A line looks like: segments = ["0-4", "1-3"]')
    if len(values) < len(table):
        raise InputError("a key appears twice, in different spellings. Keep one.")
    version = values.pop("format", FORMAT)
    version = int(version) if isinstance(version, str) and version.strip().isdecimal() else version
    if not isinstance(version, int | float):
        raise InputError(f"format must be a number, not {version!r}. Write: format = {FORMAT}")
    if version != FORMAT:
        raise InputError(f"format {version!r} is not one that this mijax reads (up to {FORMAT}). Upgrade mijax.")
    valid = ["format", "preset", "data", "test_data", "out", *_STUDY_KEYS, *_READ_KEYS]
    for key in values.keys() - valid:
        raise unknown("key", key, valid)
    for key in values.keys() & {"preset", "out", *PATH_KEYS}:
        several = key in SEVERAL_PATHS and isinstance(values[key], list) and values[key]
        values[key] = [_located(key, x, folder) for x in values[key]] if several else _located(key, values[key], folder)
    study = Study(**{key: values[key] for key in _STUDY_KEYS if key in values})
    reading = ReadOptions(**{key: values[key] for key in _READ_KEYS if key in values})
    if "preset" not in values:
        return StudyFile(study, reading, values.get("data"), values.get("out"), test_data=values.get("test_data"))
    if values["preset"].lower() not in PRESETS:
        raise unknown("preset", values["preset"], PRESETS)
    preset = open_study(values["preset"].lower())
    study, reading = preset.study.overridden_by(study), dataclasses.replace(preset.reading, **reading.stated())
    return StudyFile(study, reading, values.get("data"), values.get("out"), preset.study, values.get("test_data"))
