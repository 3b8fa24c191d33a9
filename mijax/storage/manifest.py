"""run.json: what a run directory says of its study, so that a report needs neither the data nor the models."""

import functools
from typing import Any

import numpy as np

from mijax.planning.choosing.contests import Contest, Scores, Standing
from mijax.planning.choosing.rounds import Records, Round, expected_rounds, next_round
from mijax.planning.jobs import Entry, Scoring
from mijax.planning.plan import Plan
from mijax.settings.spans import listed_values
from mijax.storage.checkpoint import versions
from mijax.trials.marks import marks_of
from mijax.trials.summary import summarize
from mijax.trials.trials import Trials

FORMAT = 2  # It lists only the jobs of the settings that a nested choice took. Any other run states format 1.


def make_manifest(plan: Plan, command: str, records: Records = lambda key: None) -> dict[str, Any]:
    """That of a study whose finished jobs have these `records`."""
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
        "format": FORMAT if plan.contests else 1,
        "key": plan.key,
        "kind": "mijax run",
        "command": functools.reduce(lambda text, method: method.repeated_by(text), methods.values(), command),
        "study": plan.study.stated(),
        "study_file": plan.study_file,
        "data": data,
        "versions": versions(),
        "cells": [cell.to_json() for cell in plan.cells],
        **of_round(plan, next_round(plan, records), records),
        "steps": [{"name": name, "cells": [cells[cell] for cell in members]} for name, members in plan.stages],
        "descriptions": _descriptions(plan),
        "drawn": plan.drawn,
        "marks": marks_of(plan.scored_trials.with_set(None)),
        **more,
    }


def of_round(plan: Plan, present: Round, records: Records) -> dict[str, Any]:
    """The part of a manifest that changes from one round to the next."""
    cells = {cell: number for number, cell in enumerate(plan.cells)}

    def listed(job: Entry) -> dict[str, Any]:
        facts = {"key": job.key, "cell": cells[job.cell], "subject": job.fold.subject, "seed": job.seed}
        group = {"subjects": job.fold.subjects} if len(job.fold.subjects) > 1 else {}
        return facts | group | ({"parent": job.parent.key} if isinstance(job, Scoring) else {})

    planned = [*(job for jobs in present.earlier for job in jobs), *present.entries]
    later = [] if present.is_last else expected_rounds(plan, records)[present.number :]
    repeated = {job: None for jobs in present.repeated for job in jobs}
    places = {job: number for number, job in enumerate(repeated)}
    return {
        "round": present.number,
        "jobs": list(map(listed, present.listed)),
        "unlisted": list(dict.fromkeys(job.key for job in planned if not job.keeps_checkpoint)),
        "to_come": sum(map(len, later)),
        "contests": [
            _contest(contest, standing, lambda job: records(job.key))
            for contest, standing in zip(plan.contests, present.standings, strict=True)
        ],
        "repeated_jobs": list(map(listed, repeated)),
        "permutations": [[places[job] for job in jobs] for jobs in present.repeated],
    }


def _contest(contest: Contest, standing: Standing, scores: Scores) -> dict[str, Any]:
    """`scores` has a row for each round, setting and subject: the mean over the models that left that subject out."""
    found: dict[tuple[int, int, str], list[float]] = {}
    finished = standing.played if standing.decided else standing.played[:-1]
    places = {cell: number for number, cell in enumerate(contest.settings)}
    for number, jobs in enumerate(map(set, finished)):
        for (cell, own_round, _), seeds in contest.models.items():
            for record in (scores(job) for job in seeds if own_round == number and job in jobs):
                for subject, own in (record or {})["subject_scores"].items():
                    found.setdefault((number + 1, places[cell], subject), []).append(own.get("balanced_accuracy", 0.0))
    return {
        "settings": [cell.to_json() for cell in contest.settings],
        "groups": contest.groups,
        "rounds": len(contest.rounds),
        "scores": [[*key, sum(values) / len(values)] for key, values in found.items()],
    }


def _seconds_per_trial(trials: Trials) -> float | None:
    """The median time from one cue to the next, which leaves out the breaks between runs."""
    gaps = np.concatenate([np.diff(np.sort(trials.onsets[rows])) for rows in trials.session_rows().values()])
    return float(np.nanmedian(gaps)) if np.isfinite(gaps).any() else None


def _descriptions(plan: Plan) -> list[str]:
    """Sentences on each method for the report, which may be written where a registered model is unknown."""
    sentences: dict[str, dict[str, None]] = {}
    options: dict[str, dict[str, dict[Any, None]]] = {}
    for cell, method in plan.methods.items():
        sentences.setdefault(cell.method, {})[method.describe(cell, plan.trials.sfreq)] = None
        for name, value in method.model.values(cell).items():
            options.setdefault(cell.method, {}).setdefault(name, {})[value] = None
    for method_name, own in options.items():
        listed = ", ".join(f"{name} = {listed_values(values)}" for name, values in own.items())
        sentences[method_name][f"The options of {method_name} were {listed}."] = None
    return [sentence for own in sentences.values() for sentence in own]
