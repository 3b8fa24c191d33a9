"""Trains the same batches in mijax and in braindecode, and prints how the scores compare.

    python tests/peers/compare_recipe.py --data FOLDER --peer-python PYTHON

Weights and dropout are drawn differently on the two sides, so they can agree only as two seeds do.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from braindecode_models import CLASSES
from compare import start_peer, write_job

import mijax
from mijax.machine import allowed_cores
from mijax.planning.plan import make_plan
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
from mijax.settings.compute import Compute
from mijax.storage.directory import RunDirectory


def our_scores(plan, folder):
    with worker_pool(Compute()) as pool:
        execute(plan, folder / "run", pool, lambda status: None, "compare_recipe.py")
    records = [RunDirectory(folder / "run").record(job.key) for job in plan.jobs]
    return [[record["scores"][name] for name in ("val_accuracy", "accuracy")] for record in records]


def their_scores(plan, folder, python):
    files, cores = [write_job(plan, job, folder / f"{job.key}.npz") for job in plan.jobs], allowed_cores()
    shares = np.array_split(files, min(len(cores), len(files)))
    peers = [start_peer(python, "train_torch.py", x, core, "--loop") for core, x in zip(cores, shares, strict=False)]
    return [scores for peer in peers for scores in json.loads(peer.communicate()[0])]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--method", nargs="+", choices=CLASSES, default=["shallow", "eeg-tcnet"])
    for name, default in {"folds": 3, "seeds": 3, "epochs": 12}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    for method in args.method:
        settings = {"seeds": range(args.seeds), "epochs": args.epochs, "patience": args.epochs, "augment": ["none"]}
        plan = make_plan(mijax.Study(methods=[method], **settings), mijax.load(args.data))
        plan = dataclasses.replace(plan, jobs=plan.jobs[: args.folds * args.seeds])
        with tempfile.TemporaryDirectory() as folder:
            sides = {"mijax": our_scores(plan, Path(folder))}
            sides["braindecode"] = their_scores(plan, Path(folder), args.peer_python)
        for side, scores in sides.items():
            by_seed = 100 * np.reshape(scores, (args.folds, args.seeds, 2)).mean(0).T
            parts = (
                f"{name} {x.mean():.1f}, by seed {x.round(1)}"
                for name, x in zip(("validation", "test"), by_seed, strict=True)
            )
            print(f"{method}, {side}: {'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    main()
