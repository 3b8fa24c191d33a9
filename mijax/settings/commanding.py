"""How a decoder's windows become commands."""

from dataclasses import dataclass

from mijax.fields import checked, number, setting


@dataclass(frozen=True, kw_only=True)
class Commanding:
    step: float = setting(number(lambda x: x > 0, "a time in seconds, above 0"), 0.25)
    """Seconds between sliding windows."""
    threshold: float = setting(number(lambda x: 0 <= x <= 1, "a probability from 0 to 1, such as 0.7"), 0.7)
    """A command is a class whose probability stays above this for --dwell."""
    dwell: float = setting(number(lambda x: x >= 0, "a time in seconds, of 0 or more"), 0.5)
    """Seconds from the first such window to the one that gives the command."""

    def __post_init__(self) -> None:
        checked(self)
