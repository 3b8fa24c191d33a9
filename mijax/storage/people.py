"""people.json: whom a checkpoint's model has learnt from."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mijax.storage.checkpoint import PEOPLE, REMEDY, read_versioned
from mijax.trials.teachers import Teachers

FORMAT = 1


def people_file(teachers: Sequence[Teachers], of_the_study: Teachers | None = None) -> bytes:
    """Of those `of_the_study`, only the subjects count that the record names. So all its folds can share one file."""
    study = of_the_study and dataclasses.asdict(of_the_study)
    return json.dumps({"format": FORMAT, "study": study, "teachers": list(map(dataclasses.asdict, teachers))}).encode()


def read_teachers(folder: Path, record: dict[str, Any]) -> list[Teachers]:
    """A checkpoint of version 0.1.0 knows only their names."""
    trained_on = [*record["split"]["training"], *record["split"].get("validation", ())]
    if PEOPLE not in record["checksums"]:
        dataset = None if record["data"]["kind"] == "recorded" else record["data"]["kind"]
        return [Teachers({name: (name, dataset) for name in trained_on})]
    stored = read_versioned(folder / PEOPLE, FORMAT, ("study", "teachers"), REMEDY)
    own = [Teachers(**stored["study"]).only(trained_on)] if stored["study"] else []
    return [*own, *(Teachers(**earlier) for earlier in stored["teachers"])]
