"""The errors that reach users as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Bad input. The message names the file or flag, the cause and the remedy."""


class RunError(Exception):
    """A study could not go on, though its input was fine. Finished jobs are kept."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """An error for a name that is not among the valid ones, which it lists."""
    choices = list(valid)
    close = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.7)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(choices)}.")
