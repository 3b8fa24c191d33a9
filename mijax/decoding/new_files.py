"""Reads new files for a checkpoint, as its study was told to read its own."""

import contextlib
import dataclasses
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mijax.errors import InputError
from mijax.fields import flag_name
from mijax.files import absolute
from mijax.ranges import Range
from mijax.reading.loading import load_trials
from mijax.reading.options import TOLD_OPTIONS, NeededChannels, ReadOptions
from mijax.storage.checkpoint import read_record
from mijax.storage.directory import RunDirectory, job_keys
from mijax.trials.trials import Trials

Read = TypeVar("Read")


def _told(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """The checkpoints of the first releases do not hold it, but their run directory may."""
    if "reading" in record:
        return record["reading"]
    with contextlib.suppress(InputError, ValueError, KeyError, IndexError):
        manifest = RunDirectory(absolute(folder).parents[1]).manifest()
        stated = tomllib.loads(manifest["study_file"]) if record["key"] in job_keys(manifest) else {}
        return {name: stated[name] for name in TOLD_OPTIONS if name in stated}
    return {}


@dataclasses.dataclass(frozen=True)
class Needs:
    """What a study's models need of new files. `told` has the options with which the study read its own."""

    channels: Sequence[str]
    classes: Sequence[str]
    segments: Sequence[Range]
    paradigm: str | None
    told: dict[str, Any]


def needs_of(folder: Path) -> Needs:
    """Those of a checkpoint."""
    record = read_record(folder)
    data, segment = record["data"], tuple(record["cell"]["segment"])
    return Needs(
        data.get("montage", data)["channels"], data["classes"], [segment], data.get("paradigm"), _told(folder, record)
    )


def _answers(told: dict[str, Any], options: ReadOptions) -> dict[str, dict[str, Any]]:
    """For each flag that a reader may ask for, the option that the study gave it, unless the user has given one now."""
    answers = {flag_name(name): {name: value} for name, value in told.items() if name not in options.stated()}
    # --channels also names the channels of a file that has no names, and --recorded-sfreq gives a missing rate.
    channels, rate = answers.pop("--channels", None), answers.get("--recorded-sfreq")
    if channels and not options.channel_names:
        answers.setdefault("--channel-names", channels)
    return answers | ({"--sfreq": rate} if rate and not options.sfreq else {})


def _spelt(option: dict[str, Any]) -> str:
    ((name, value),) = option.items()
    words = value if isinstance(value, list | tuple) else [f"{value:g}" if isinstance(value, float) else str(value)]
    return " ".join([flag_name(name), *words])


def read_as_told(
    needs: Needs, options: ReadOptions, read: Callable[[ReadOptions], tuple[Read, Sequence[str]]]
) -> tuple[Read, list[str], list[str]]:
    """What `read` gives, with notes and warnings on the study's options. `read` also returns what it had to assume.

    An option of the study is used only where a reader names its flag, in an error or for something that it assumed.
    """
    open_answers = _answers(needs.told, options)
    options = dataclasses.replace(options, paradigm=options.paradigm or needs.paradigm)
    stated = options.covering(needs.segments).stated()
    if list(needs.classes) != ["left", "right"]:
        stated.setdefault("classes", "all")

    def attempt(taken: dict[str, Any]) -> tuple[Read | InputError, str]:
        try:
            result, assumed = read(NeededChannels(**stated | taken, needed=tuple(needs.channels)))
        except InputError as error:
            return error, str(error)
        return result, " ".join(assumed)

    taken: dict[str, Any] = {}
    (outcome, asked), warnings = attempt(taken), []
    while flag := next((flag for flag in open_answers if flag in asked), None):
        answer = open_answers.pop(flag)
        retried, still_asked = attempt(taken | answer)
        if isinstance(retried, InputError) and not isinstance(outcome, InputError):
            warnings.append(f"The study was read with {_spelt(answer)}, which does not fit these files.")
        else:
            outcome, asked, taken = retried, still_asked, taken | answer
    if isinstance(outcome, InputError):
        raise outcome
    if (rate := open_answers.get("--recorded-sfreq")) and "recorded_sfreq" not in taken:
        warnings.append(f"The study's files stated a wrong rate ({_spelt(rate)}). If these do too, give that flag.")
    used = " ".join(_spelt({name: value}) for name, value in taken.items())
    return outcome, [f"The files are read as the study's were: {used}."] if taken else [], warnings


def trials_for(
    needs: Needs, path: str, options: ReadOptions, subjects: Sequence[str] | None = None, need_labels: bool = False
) -> Trials:
    def read(options: ReadOptions) -> tuple[Trials, Sequence[str]]:
        trials = load_trials(path, options, subjects, need_labels).select(subjects)
        return trials, trials.source.assumptions

    trials, notes, warnings = read_as_told(needs, options, read)
    return trials.noting(warnings, notes)
