"""run.json: what a run directory says of its study, so that a report needs neither the data nor the models."""

import functools
from typing import Any

import numpy as np

from mijax.planning.jobs import Scoring
from mijax.planning.plan import Plan
from mijax.storage.checkpoint import versions
from mijax.trials.marks import marks_of
from mijax.trials.summary import summarize
from mijax.trials.trials import Trials

FORMAT = 1


def make_manifest(plan: Plan, command: str) -> dict[str, Any]:
    cells = {cell: number for number, cell in enumerate(plan.cells)}
    methods = {method.name: method for method in plan.methods.values()}
    data, more = summarize(plan.trials) | {"digest": plan.digest}, {}
    # Then `data` describes the set that was scored, and not the one that was trained on.
    if plan.test_trials is not None:
        more["training_data"], other = data, summarize(plan.test_trials) | {"digest": plan.test_trials.digest()}
        data = other | {
            "simulated": data["simulated"] or other["simulated"],
            "warnings": data["warnings"] + other["warnings"],
        }
    if plan.set_aside:
        more["calibration"] = {"set_aside": plan.set_aside, "seconds_per_trial": _seconds_per_trial(plan.scored_trials)}
    return {
        "format": FORMAT,
        "kind": "mijax run",
        "command": functools.reduce(lambda text, method: method.repeated_by(text), methods.values(), command),
        "study": plan.study.stated(),
        "study_file": plan.study_file,
        "data": data,
        "versions": versions(),
        "cells": [cell.to_json() for cell in plan.cells],
        "jobs": [
            {"key": job.key, "cell": cells[job.cell], "subject": job.fold.subject, "seed": job.seed}
            | ({"subjects": job.fold.subjects} if len(job.fold.subjects) > 1 else {})
            | ({"parent": job.parent.key} if isinstance(job, Scoring) else {})
            for job in plan.entries
        ],
        "steps": [{"name": name, "cells": [cells[cell] for cell in members]} for name, members in plan.stages],
        "descriptions": _descriptions(plan),
        "marks": marks_of(plan.scored_trials),
        **more,
    }


def _seconds_per_trial(trials: Trials) -> float | None:
    """The median time from one cue to the next, which leaves out the breaks between runs."""
    gaps = np.concatenate([np.diff(np.sort(trials.onsets[rows])) for rows in trials.session_rows().values()])
    return float(np.nanmedian(gaps)) if np.isfinite(gaps).any() else None


def _descriptions(plan: Plan) -> list[str]:
    """Sentences on each method for the report, which may be written where a registered model is unknown."""
    sentences: dict[str, dict[str, None]] = {}
    options: dict[str, dict[str, dict[str, None]]] = {}
    for cell, method in plan.methods.items():
        sentences.setdefault(cell.method, {})[method.describe(cell, plan.trials.sfreq)] = None
        for name, value in method.model.values(cell).items():
            options.setdefault(cell.method, {}).setdefault(name, {})[str(value)] = None
    for method_name, own in options.items():
        listed = ", ".join(f"{name} = {' or '.join(values)}" for name, values in own.items())
        sentences[method_name][f"The options of {method_name} were {listed}."] = None
    return [sentence for own in sentences.values() for sentence in own]
