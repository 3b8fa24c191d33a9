"""Slides each fold's model of a run along its test subject's recordings, and prints their pooled scores for use."""

from pathlib import Path

import pandas as pd
import tyro

import mijax
from mijax.decoding.new_files import needs_of
from mijax.live.scores import use_scores
from mijax.live.sliding import slide
from mijax.reading.options import ReadOptions
from mijax.settings.commanding import Commanding

SETTINGS = [Commanding(), Commanding(threshold=0.6), Commanding(dwell=1), Commanding(threshold=0.8, dwell=1)]


def main(run: Path, recordings: str, /):
    rows = []
    for method, folds in mijax.load_run(run).results.groupby("method"):
        cued = []
        for subject, folder in zip(folds.subject, run / folds.checkpoint, strict=True):
            checkpoint = mijax.load_checkpoint(folder)
            cued += slide(checkpoint, needs_of(folder), recordings, ReadOptions(), [subject], Commanding())[1]
        rows += [{"method": method, "accuracy": folds.accuracy.mean()} | use_scores(cued, own) for own in SETTINGS]
    print(pd.DataFrame(rows).round(3).to_csv(index=False), end="")


if __name__ == "__main__":
    tyro.cli(main)
