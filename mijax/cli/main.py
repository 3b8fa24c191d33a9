"""The `mijax` command."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated

import tyro

from mijax.cli.bench import BenchCommand
from mijax.cli.data import DataCommand
from mijax.cli.inspect import InspectCommand
from mijax.cli.methods import MethodsCommand
from mijax.cli.predict import PredictCommand
from mijax.cli.report import ReportCommand
from mijax.cli.status import StatusCommand
from mijax.cli.study import StudyCommand
from mijax.errors import InputError, RunError
from mijax.version import __version__

Command = (
    Annotated[StudyCommand, tyro.conf.subcommand("study")]
    | Annotated[StatusCommand, tyro.conf.subcommand("status")]
    | Annotated[DataCommand, tyro.conf.subcommand("data")]
    | Annotated[ReportCommand, tyro.conf.subcommand("report")]
    | Annotated[InspectCommand, tyro.conf.subcommand("inspect")]
    | Annotated[PredictCommand, tyro.conf.subcommand("predict")]
    | Annotated[MethodsCommand, tyro.conf.subcommand("methods")]
    | Annotated[BenchCommand, tyro.conf.subcommand("bench")]
)
DESCRIPTION = "EEG decoding studies in JAX: motor imagery, SSVEP and P300. Try: mijax study demo"
EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130


def run_command(arguments: Sequence[str]) -> int:
    """The exit code."""
    if list(arguments) == ["--version"]:
        print(f"mijax {__version__}")
        return 0
    config = (tyro.conf.OmitArgPrefixes, tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
    resume = " Finished work is kept: the same command goes on from here." if "study" in arguments[:1] else ""
    try:
        parsed = tyro.cli(Command, args=arguments or ["--help"], prog="mijax", description=DESCRIPTION, config=config)  # type: ignore[call-overload]
        parsed.run(arguments)
    except InputError as error:
        return _fail(f"error: {error}", EXIT_BAD_INPUT)
    except RunError as error:
        return _fail(f"error: {error}", EXIT_FAILED)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{resume}", EXIT_INTERRUPTED)
    return 0


def _fail(message: str, code: int) -> int:
    print(f"mijax: {message}", file=sys.stderr)
    return code


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's time limit is a Ctrl-C
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        code = run_command(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = EXIT_FAILED
    sys.exit(code)
