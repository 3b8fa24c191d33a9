"""The kinds of experiment that mijax knows by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mijax.errors import unknown
from mijax.ranges import Range
from mijax.trials.names import KNOWN_CLASSES, known_class

TARGET, NONTARGET = "target", "nontarget"


@dataclass(frozen=True)
class Paradigm:
    name: str
    title: str
    span: Range  # This is cut from continuous recordings, unless segments or --span say otherwise.
    example_events: str


MOTOR_IMAGERY = Paradigm("motor-imagery", "Motor-imagery", (0.0, 4.0), "left=CODE right=CODE")
SSVEP = Paradigm("ssvep", "SSVEP", (2.0, 5.0), "13Hz=CODE 17Hz=CODE rest=CODE")
P300 = Paradigm("p300", "P300", (0.0, 0.8), "target=CODE nontarget=CODE")
PARADIGMS = {paradigm.name: paradigm for paradigm in (MOTOR_IMAGERY, SSVEP, P300)}


def oddball_class(name: str) -> str | None:
    """`nontarget` for `Non-Target` and the like."""
    squeezed = re.sub(r"[\s_-]", "", name.casefold())
    return squeezed if squeezed in (TARGET, NONTARGET) else None


def named_frequency(name: str) -> float | None:
    """13 for `13Hz` or `13 hz`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*hz", name.strip().casefold())
    return float(match[1]) or None if match else None


def paradigm_of(stated: str | None, classes: Sequence[str]) -> Paradigm | None:
    """The stated one, or the one that the classes' names show."""
    if stated in PARADIGMS:
        return PARADIGMS[stated]
    if any(map(named_frequency, classes)):
        return SSVEP
    if any(map(oddball_class, classes)):
        return P300
    return MOTOR_IMAGERY if set(classes) & set(KNOWN_CLASSES) else None


def stimulus_frequencies(stated: Sequence[str] | None, classes: Sequence[str]) -> list[float]:
    """In Hz and in order: those of `CLASS=HZ` pairs, or else of classes that are named after theirs."""
    if not stated:
        return sorted({hz for hz in map(named_frequency, classes) if hz})
    pairs = [pair.rpartition("=") for pair in stated]
    for name, _, _ in pairs:
        if (known_class(name) or name) not in classes:
            raise unknown("class in --stimuli", name, classes)
    return sorted({float(hz) for _, _, hz in pairs})
