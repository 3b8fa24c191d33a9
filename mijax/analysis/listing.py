"""A run directory's jobs, for `mijax inspect DIR`."""

from typing import Any

from mijax.analysis.results import Results
from mijax.storage.checkpoint import folder_bytes
from mijax.storage.directory import RunDirectory
from mijax.storage.records import checkpoint_path

SCORES = ("n_test", "accuracy", "kappa", "val_accuracy", "balanced_accuracy", "auc")


def run_facts(directory: RunDirectory) -> dict[str, Any]:
    results, jobs = Results(directory), []
    for job in results.manifest["jobs"]:
        key, cell = job["key"], results.cells[job["cell"]]
        record, folder = directory.record(key), directory.checkpoint(key)
        unfinished = "damaged" if folder.exists() else "started" if directory.snapshot(key).exists() else "waiting"
        jobs.append(
            {
                "setting": results.label(cell),
                **cell.columns(),
                "seed": job["seed"],
                "subject": job["subject"],
                "fold": record and record["fold"],
                "state": record["state"] if record else unfinished,
                **{name: record and record["scores"].get(name) for name in SCORES},
                "best_epoch": record and record["best_epoch"],
                "bytes": folder_bytes(folder) if folder.exists() else None,
                "checkpoint": checkpoint_path(key) if folder.exists() else None,
            }
        )
    stated = {name: results.manifest[name] for name in ("format", "command", "study", "data", "versions")}
    return stated | {"jobs": jobs}
