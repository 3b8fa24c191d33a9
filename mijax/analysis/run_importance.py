"""What a run's best setting uses: the importance of each fold on its own test trials, averaged."""

from collections.abc import Callable

from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.decoding.importance import ENOUGH_SWAPS, Importance, importance_of, over_subjects, tested_rows
from mijax.decoding.new_files import needs_of, trials_for
from mijax.decoding.stored_model import read_fitted
from mijax.errors import InputError
from mijax.methods.programs import Programs
from mijax.reading.options import ReadOptions


def run_importance(
    results: Results, path: str, options: ReadOptions, tell: Callable[[str], None]
) -> tuple[str, Importance]:
    """Also gives the name of the setting."""
    if not results.scored:
        raise InputError(f"{results.directory.path} has no test score yet, and so no best setting.")
    cell = Selection(results).best
    jobs, parts, programs = results.jobs(cell), dict[str, list[Importance]](), None
    trials = trials_for(needs_of(results.path_of(jobs[0])), path, options)
    if cell.adapt != "none":
        tell("Note: the models are inspected as they were before their calibration, aligned on whole sessions.")
    for job in jobs:
        if job["subject"] not in trials.subjects:
            continue
        folder, own = results.path_of(job), trials.take(trials.subjects == job["subject"])
        if len(tested_rows(folder, job, own)) > 1:
            fitted = read_fitted(folder, job)
            programs = programs or Programs(fitted)
            found = importance_of(folder, job, fitted, programs, own, 2 * ENOUGH_SWAPS // len(jobs))
            parts.setdefault(job["subject"], []).append(found)
    if not parts:
        raise InputError(
            f"{path} holds none of the run's test trials (of {', '.join(results.subjects[:4])}). Give the data "
            "that the study was scored on, or inspect one of its checkpoints."
        )
    if absent := [subject for subject in results.compared_subjects if subject not in parts]:
        tell(f"Warning: {path} lacks the test trials of {', '.join(absent)}, so the mean is without them.")
    return results.full_label(cell), over_subjects(parts)
