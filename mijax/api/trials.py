"""The public `Trials`, and the ways to get some.

Readers build on `mijax.trials`, so the constructors that need a reader are added here, above both.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from mijax.reading.loading import load_trials
from mijax.reading.options import ReadOptions
from mijax.trials import simulator, trials

Arguments = ParamSpec("Arguments")


class Trials(trials.Trials):
    __doc__ = trials.Trials.__doc__

    @classmethod
    def from_epochs(cls, epochs: Any, subjects: Any, sessions: Any = "1", **options: Any) -> "Trials":
        """From `mne.Epochs` whose time 0 is the cue. `options` are `mijax.load`'s, such as `channels`."""
        from mijax.reading.objects import from_epochs

        return _public(from_epochs)(epochs, subjects, sessions, options)

    @classmethod
    def from_moabb(cls, signals: Any, labels: Any, metadata: Any, **facts: Any) -> "Trials":
        """From a MOABB paradigm's `get_data`. An array also needs `channels` and `sfreq`; epochs carry them."""
        from mijax.reading.objects import from_moabb

        return _public(from_moabb)(signals, labels, metadata, facts)


def _public(make: Callable[Arguments, trials.Trials]) -> Callable[Arguments, Trials]:
    @functools.wraps(make)
    def made_public(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Trials:
        result = object.__new__(Trials)  # the fields are checked already, and checking may copy the signals
        vars(result).update(vars(make(*arguments, **keywords)))
        return result

    made_public.__module__ = __name__  # where pickle looks for it
    return made_public


@_public
def load(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    *,
    subjects: Sequence[str] | None = None,
    sessions: Sequence[str] | None = None,
    **options: Any,
) -> trials.Trials:
    """Reads a file, a folder, `bciiv2a`, `bciiv2b`, `eegmmidb` or `moabb:NAME`. With no path, simulates.

    A list of paths is pooled. `options` are the flags of `mijax data`, such as `channels=["C3", "C4"]` or
    `events={"left": 769, "right": 770}`. What was assumed or left out is in the result's `source`.
    """
    subjects, sessions = ([names] if isinstance(names, str) else names for names in (subjects, sessions))
    return load_trials(path, ReadOptions.from_keywords(options), subjects).select(subjects, sessions)


simulate = _public(simulator.simulate)
