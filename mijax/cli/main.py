"""The `mijax` command."""

import contextlib
import errno
import functools
import itertools
import operator
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import tyro

from mijax.cli.adapt import AdaptCommand
from mijax.cli.bench import BenchCommand
from mijax.cli.data import DataCommand
from mijax.cli.help import command_help
from mijax.cli.inspect import InspectCommand
from mijax.cli.live import LiveCommand
from mijax.cli.methods import MethodsCommand
from mijax.cli.predict import PredictCommand
from mijax.cli.report import ReportCommand
from mijax.cli.status import StatusCommand
from mijax.cli.study import StudyCommand
from mijax.errors import InputError, RunError
from mijax.files import OUT_OF_SPACE, given_path
from mijax.machine import collect_garbage_seldom
from mijax.planning.study_file import PRESETS
from mijax.version import __version__

COMMANDS: dict[str, Any] = {
    "study": StudyCommand,
    "status": StatusCommand,
    "data": DataCommand,
    "report": ReportCommand,
    "inspect": InspectCommand,
    "predict": PredictCommand,
    "adapt": AdaptCommand,
    "live": LiveCommand,
    "methods": MethodsCommand,
    "bench": BenchCommand,
}
DESCRIPTION = "EEG decoding studies in JAX: motor imagery, SSVEP and P300. Try: mijax study demo"
EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130
SOURCE_FLAGS = ("--test-data", "--manifest", "--events-table")
TO_POOL = "To pool recordings, give their folder or a --manifest. To pool data sets, export them with `mijax data A B`."
READERS = tyro.constructors.ConstructorRegistry()


@READERS.primitive_rule
def _path_reader(field: tyro.constructors.PrimitiveTypeInfo) -> tyro.constructors.PrimitiveConstructorSpec | None:
    spec = (1, "PATH", lambda words: given_path(words[0]), lambda x: isinstance(x, Path), lambda path: [str(path)])
    return tyro.constructors.PrimitiveConstructorSpec(*spec) if field.type is Path else None


def run_command(arguments: Sequence[str]) -> int:
    """The exit code."""
    if list(arguments) == ["--version"]:
        print(f"mijax {__version__}")
        return 0
    if arguments and arguments[0] in COMMANDS and {"-h", "--help"} & set(arguments):
        print(command_help(arguments[0], COMMANDS[arguments[0]]))
        return 0
    config = (tyro.conf.OmitArgPrefixes, tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
    resume = " Finished work is kept: the same command goes on from here." if "study" in arguments[:1] else ""
    try:
        _require_one_source(arguments)
        named = (Annotated[kind, tyro.conf.subcommand(name)] for name, kind in COMMANDS.items())
        words = _with_one_flag(_with_one_flag(arguments, "--model"), "--data") or ["--help"]
        choice: Any = functools.reduce(operator.or_, named)
        parsed = tyro.cli(choice, args=words, prog="mijax", description=DESCRIPTION, config=config, registry=READERS)
        parsed.run(arguments)
    except InputError as error:
        return _fail(f"error: {error}", EXIT_BAD_INPUT)
    except RunError as error:
        return _fail(f"error: {error}", EXIT_FAILED)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{resume}", EXIT_INTERRUPTED)
    return 0


def _require_one_source(arguments: Sequence[str]) -> None:
    """The parser would keep only the last of two flags, and would take a second path for the study's preset."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--") else [word])]
    for flag in SOURCE_FLAGS if "study" in arguments[:1] else ("--data", *SOURCE_FLAGS):
        if len(paths := list({b: None for a, b in itertools.pairwise(words) if a.replace("_", "-") == flag})) > 1:
            raise InputError(f"{flag} is given {len(paths)} times ({', '.join(paths[:3])}), and takes one. {TO_POOL}")
    for place, flag in enumerate(arguments if "study" in arguments[:1] else ()):
        words = list(itertools.takewhile(lambda word: not word.startswith("-"), arguments[place + 1 :]))
        paths = words[:1] + [word for word in words[1:] if not _names_a_study(word)]
        if flag == "--test-data" and len(paths) > 1:
            raise InputError(
                f"{flag} takes one file or folder, and got {len(paths)} ({', '.join(paths[:3])}). {TO_POOL}"
            )


def _names_a_study(word: str) -> bool:
    return word in PRESETS or word.lower().endswith(".toml")


def _with_one_flag(arguments: Sequence[str], name: str) -> list[str]:
    """People repeat a flag of `mijax study` for each value, and the parser would keep only the last.

    It would also take a preset that follows the values for one more of them.
    """
    others: list[str] = []
    groups: list[list[str]] = []
    within = False
    for word in arguments:
        flag, equals, value = word.partition("=")
        within = flag == name or (within and not word.startswith("-"))
        if flag == name:
            groups.append([value] if equals else [])
        elif within and groups[-1] and not equals and _names_a_study(word):
            others.insert(1, word)
        else:
            (groups[-1] if within else others).append(word)
    values = [value for group in dict.fromkeys(map(tuple, groups)) for value in group]
    return [*others, name, *values] if values and "study" in arguments[:1] else list(arguments)


def _fail(message: str, code: int) -> int:
    print(f"mijax: {message}", file=sys.stderr)
    return code


def main() -> None:
    collect_garbage_seldom()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # SLURM's time limit then acts like Ctrl-C.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        code = run_command(sys.argv[1:])
        sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, *OUT_OF_SPACE):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python would try to flush it again.
        code = EXIT_FAILED
        if error.errno != errno.EPIPE:  # A closed pipe, as under `| head`, needs no word.
            with contextlib.suppress(OSError):
                _fail(f"error: Cannot write the output: {error.strerror}. Finished work is kept.", code)
    sys.exit(code)
