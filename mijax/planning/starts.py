"""A trained model that a study's jobs begin with."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mijax.errors import InputError
from mijax.methods.recipe import Method, Problem, Weights
from mijax.ranges import format_range
from mijax.settings.cell import Cell
from mijax.settings.model_options import read_options
from mijax.settings.study import NONE, SWEEPS, Study
from mijax.trials.matching import at_rate
from mijax.trials.teachers import Teachers
from mijax.trials.trials import Trials

# These settings decide what the weights expect of their input, so a study takes them from the checkpoint.
INHERITED = ("segments", "windows", "overlaps", "bands", "scalings", "eog", "prepare")


@dataclass(frozen=True, eq=False)
class Start:
    """What planning needs of a checkpoint.

    Attributes:
        name: Its path, as the user gave it.
        digest: That of its weights, which stands for it in a job's key.
        teachers: All whom it has learnt from, also through the models that it started from itself.
    """

    name: str
    digest: str
    cell: Cell
    channels: tuple[str, ...]
    sfreq: float
    classes: tuple[str, ...]
    weights: Weights
    teachers: tuple[Teachers, ...]

    def completed(self, study: Study) -> Study:
        """The study with the checkpoint's method and features, wherever it states none of its own."""
        values = {name: getattr(self.cell, SWEEPS[name].column) for name in INHERITED}
        stated = {name: [format_range(x) if isinstance(x, tuple) else x] for name, x in values.items() if x is not None}
        options = {name: [value] for name, value in self.cell.model} | read_options(study.model)
        inherited: dict[str, Any] = {name: x for name, x in stated.items() if getattr(study, name) is None}
        inherited |= {"methods": study.methods or [self.cell.method], "align": study.align or self.cell.align}
        inherited["model"] = options
        return dataclasses.replace(study, **inherited)

    def matched(self, trials: Trials, keeps_others: bool) -> Trials:
        """The trials on the checkpoint's channels, and at its rate."""
        trials = trials.choosing(self.channels) if keeps_others else trials.pick(self.channels)
        note = f"Resampled from {trials.sfreq:g} to the {self.sfreq:g} Hz of {self.name}."
        return at_rate(trials, self.sfreq).noting(assumptions=[note] * (trials.sfreq != self.sfreq))

    def for_cell(self, cell: Cell, method: Method, problem: Problem, classes: tuple[str, ...]) -> "Start":
        """With only the weights that the cell's jobs take. Under other classes, the last layer begins afresh."""
        flag = f"--start-from {self.name}"
        if cell.method != self.cell.method:
            raise InputError(
                f"{flag} is a model of {self.cell.method}, and cannot start {cell.method}. Leave --methods out, and "
                "compare with another run by `mijax report`."
            )
        if method.model.solve or not (cell.optimizer or cell.freeze):
            raise InputError(f"{flag}: {cell.method} is fitted in closed form, so it has no start. Pool the --data.")
        if problem.channels != self.channels:
            raise InputError(f"{flag} reads {', '.join(self.channels)}, so it takes no other --channel-sets.")
        shapes, wider = (_shapes(method, cell, problem, problem.classes + more) for more in (0, 1))
        last_layer = {name for name in shapes if shapes[name] != wider.get(name)}
        taken = shapes.keys() - (last_layer if classes != self.classes or cell.freeze else set())
        if any(name not in self.weights or self.weights[name].shape != shapes[name] for name in taken):
            own = self.cell.columns()
            changed = (f"{name} {x}" for name, x in cell.columns().items() if x != own.get(name) and _shapes_it(name))
            raise InputError(
                f"{flag}: its weights do not fit a model with {', '.join(changed)}. Leave those settings to it."
            )
        return dataclasses.replace(self, weights={name: self.weights[name] for name in sorted(taken)})


def _shapes_it(column: str) -> bool:
    return column.startswith("model.") or column in (SWEEPS[name].column for name in INHERITED)


def _shapes(method: Method, cell: Cell, problem: Problem, classes: int) -> dict[str, tuple[int, ...]]:
    from mijax.engine.network import Network

    return Network(method.model.builder(cell), method.features.shape(cell, problem), classes).shapes


def start_named_by(study: Study) -> str | None:
    named = [name for name in study.in_any_stage("start_from") if name != NONE]
    if named[1:]:
        raise InputError(f"--start-from takes one checkpoint, and `none` beside it. It got {', '.join(named)}.")
    return named[0] if named else None
