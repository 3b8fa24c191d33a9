"""Which subjects of two runs are the same people."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mijax.trials.likeness import FEWEST_TRIALS
from mijax.trials.marks import alike_sessions

Stated = Literal["same", "different"] | None  # It is what the user says of subjects with equal names.
Manifest = dict[str, Any]


@dataclass(frozen=True)
class Shared:
    """`people` gives the first run's name for each shared subject of the second. `assumed` tells any guess."""

    people: dict[str, str]
    assumed: str = ""


def _told_apart(first: Manifest, second: Manifest, alike: np.ndarray) -> set[str]:
    """The subjects of whom both runs marked the same trials of the same session, and found other EEG in them."""
    theirs = {(x["subject"], x["session"]): (place, x) for place, x in enumerate(second["marks"]["sessions"])}
    apart = set()
    for row, session in zip(alike, first["marks"]["sessions"], strict=True):
        if found := theirs.get((session["subject"], session["session"])):
            both = len(set(session["trials"]) & set(found[1]["trials"]))
            if both >= max(2 * FEWEST_TRIALS, 0.75 * len(session["trials"])) and not row[found[0]]:
                apart.add(session["subject"])
    return apart


def _named_alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether the two data sets have one name. Made-up data has none."""
    names = [
        None if x["simulated"] or x["source"] == "arrays" else x["dataset"] or x["source"] for x in (first, second)
    ]
    return bool(names[0] and names[0] == names[1] and first["classes"] == second["classes"])


def shared_people(first: Manifest, second: Manifest, stated: Stated) -> Shared:
    ours, theirs = first["data"], second["data"]
    namesakes = [name for name in theirs["subjects"] if name in ours["subjects"]]
    if ours["digest"] == theirs["digest"]:
        return Shared({name: name for name in namesakes})
    people, apart, alike = {}, set(), alike_sessions(first.get("marks"), second.get("marks"))
    if alike is not None:
        sessions = first["marks"]["sessions"], second["marks"]["sessions"]
        people = {sessions[1][b]["subject"]: sessions[0][a]["subject"] for a, b in np.argwhere(alike)}
        # Other classes mean other trials under the same numbers, which tell nothing of who is who.
        apart = _told_apart(first, second, alike) if len(ours["classes"]) == len(theirs["classes"]) else set()
    free = [name for name in namesakes if name not in people and name not in people.values()]
    if stated:
        return Shared(people | {name: name for name in free if stated == "same"})
    if not (untold := [name for name in free if name not in apart]):
        return Shared(people)
    agreeing = [own == other for own, other in people.items()]
    if all(agreeing) and not apart - set(people) and (agreeing or _named_alike(ours, theirs)):
        assumed = "the same people. If they are not, give --people different."
        return Shared(people | {name: name for name in untold}, assumed)
    return Shared(people, "different people. If they are the same, give --people same.")
