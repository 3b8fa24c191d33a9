"""A study's settings → its cells."""

import itertools
import math
from pathlib import Path
from typing import Any

from mijax.errors import InputError
from mijax.methods import method_named
from mijax.methods.recipe import Method
from mijax.methods.transfer import GRADIENT_SETTINGS
from mijax.models.backbones.weights import find_weights
from mijax.settings.cell import Cell
from mijax.settings.study import SWEEPS, Study
from mijax.trials.paradigms import stimulus_frequencies
from mijax.trials.trials import Trials

MAX_JOBS = 1_000_000


def require_within_limit(jobs: int) -> None:
    if jobs > MAX_JOBS:
        raise InputError(f"The grid has {jobs:,} jobs or more, and the limit is {MAX_JOBS:,}. Sweep fewer values.")


class Grid:
    """Attributes:
    steps: Each step's name and cells. A study without steps has one, without a name.
    weight_files: The file behind each (method, weights) that has one.
    """

    def __init__(self, study: Study, trials: Trials) -> None:
        self._trials = trials
        stimulus_frequencies(study.stimuli, trials.classes)  # checked whichever method reads them
        self.weight_files: dict[tuple[str, str], Path] = {}
        self.steps = [(name, self._cells(step)) for name, step in study.expanded()]

    def _cells(self, study: Study) -> list[Cell]:
        grids = {name: self._values(study, method_named(name)) for name in study.methods or ("tfoc",)}
        cells = sum(math.prod(map(len, grid.values())) for grid in grids.values())
        require_within_limit(cells * len(study.seeds or [0]) * 2)
        return [
            Cell(name, **dict(zip(grid, values, strict=True)))
            for name, grid in grids.items()
            for values in itertools.product(*grid.values())
        ]

    def _values(self, study: Study, method: Method) -> dict[str, list]:
        """Of each setting that the method responds to."""
        grid: dict[str, list[Any]] = {}
        common = {sweep.column: sweep.off for sweep in SWEEPS.values() if sweep.off is not None}
        fields = {sweep.column: name for name, sweep in SWEEPS.items()}
        for column, default in {**method.defaults, **common, **method.defaults}.items():
            stated, parse = getattr(study, fields[column]), SWEEPS[fields[column]].parse
            if column == "stimuli":  # its values belong together
                grid[column] = [" ".join(f"{hz:.10g}" for hz in stimulus_frequencies(stated, self._trials.classes))]
            elif stated is None:
                grid[column] = [default(self._trials) if callable(default) else default]
            else:
                grid[column] = [parse(value, column) for value in (stated if isinstance(stated, tuple) else [stated])]
        if study.precision == "tf32" and not method.solve:  # unlike bf16, it concerns every network
            grid["precision"] = ["tf32"]
        if method.backbone:
            told_how = any(getattr(study, fields[column]) for column in GRADIENT_SETTINGS)
            if study.freeze and method.backbone.solved_head and not told_how:
                grid = {column: x for column, x in grid.items() if column not in (*GRADIENT_SETTINGS, "precision")}
            name, path = find_weights(method.backbone, grid["weights"][0])
            grid["weights"] = [name]
            self.weight_files |= {(method.name, name): path} if path else {}
        return grid
