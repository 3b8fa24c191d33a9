"""A run directory's scores. The subject is the unit: seeds are averaged first."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mijax.methods.recipe import Cell
from mijax.study import records
from mijax.study.directory import RunDirectory
from mijax.study.records import Record
from mijax.text import naturally_sorted

if TYPE_CHECKING:
    import pandas as pd

_UNITS = {"segment": "{} s", "band": "{} Hz", "method": "{}", "batching": "{} batches"}


class Results:
    """Attributes:
    scored: Cells with at least one test score, in the study's order.
    comparable: Those scored on the same subjects as the most complete cell. Only they are ranked and tested.
    """

    def __init__(self, directory: RunDirectory) -> None:
        self.directory, self.manifest = directory, directory.manifest()
        self.data: dict[str, Any] = self.manifest["data"]
        self.cells = [Cell.from_json(cell) for cell in self.manifest["cells"]]
        self.records = directory.finished(self.manifest)
        self.failed = [record for record in self.records if record["state"] == "failed"]
        self.missing = len(self.manifest["jobs"]) - len(self.records)
        self.subjects = naturally_sorted(job["subject"] for job in self.manifest["jobs"] if job["subject"] is not None)
        self._cell_of = {job["key"]: self.cells[job["cell"]] for job in self.manifest["jobs"]}
        self._jobs: dict[Cell, dict[str, list[Record]]] = {}
        for record in self.records:
            if "accuracy" in record["scores"]:
                self._jobs.setdefault(self.cell_of(record), {}).setdefault(record["subject"], []).append(record)
        self.scored = [cell for cell in self.cells if cell in self._jobs]
        fullest = max((jobs.keys() for jobs in self._jobs.values()), key=len, default=())
        self.comparable = [cell for cell in self.scored if self._jobs[cell].keys() == fullest]
        self.compared_subjects = [subject for subject in self.subjects if subject in fullest]
        names = [field.name for field in dataclasses.fields(Cell)]
        self.varying = [name for name in names if len({getattr(cell, name) for cell in self.cells} - {None}) > 1]

    def cell_of(self, record: Record) -> Cell:
        return self._cell_of[record["key"]]

    def path_of(self, record: Record) -> Path:
        return self.directory.checkpoint(record["key"])

    def jobs(self, cell: Cell) -> list[Record]:
        return [record for seeds in self._jobs[cell].values() for record in seeds]

    def final_models(self) -> list[Record]:
        """Those trained on all subjects, the best by validation first."""
        done = [record for record in self.records if record["subject"] is None and record["state"] == "done"]
        return sorted(done, key=lambda record: -record["scores"]["val_accuracy"])

    def by_subject(self, cell: Cell, score: str = "accuracy") -> np.ndarray:
        """The mean over seeds for each of `subjects`; NaN where there is none."""
        seeds = (self._jobs[cell].get(subject, ()) for subject in self.subjects)
        values = ([x for record in jobs if (x := record["scores"].get(score)) is not None] for jobs in seeds)
        return np.array([sum(xs) / len(xs) if xs else np.nan for xs in values])

    def scores(self, cell: Cell, score: str = "accuracy") -> np.ndarray:
        """`by_subject`, less the subjects without one."""
        values = self.by_subject(cell, score)
        return values[~np.isnan(values)]

    def along(self, setting: str, cell: Cell) -> list[Cell]:
        """The scored cells that differ from `cell` in this setting at most."""
        own: dict[str, Any] = {setting: getattr(cell, setting)}
        return [other for other in self.scored if dataclasses.replace(other, **own) == cell]

    def label(self, cell: Cell, without: Collection[str] = ()) -> str:
        """The settings that tell this cell from the study's others."""
        columns = cell.columns()
        names = [name for name in self.varying or ("method", "segment") if name not in without]
        words = [_UNITS.get(n, n.replace("_", " ") + " {}").format(columns[n]) for n in names if columns[n] is not None]
        return ", ".join(words) or cell.method

    def table(self) -> "pd.DataFrame":
        """results.csv, with users' text unescaped."""
        import pandas as pd

        rows = [records.result_row(record) for record in self.records if record["subject"] is not None]
        return pd.DataFrame(rows, columns=list(records.result_columns(self.manifest["study"])))
