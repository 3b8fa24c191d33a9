"""A study's settings → its cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.fields import flag_name
from mijax.methods import method_named
from mijax.methods.recipe import Choices, Method
from mijax.planning.choosing.search import Point, combinations, drawn, size_of
from mijax.settings.cell import CROSS_DATASET, CURVE_SETTINGS, OPTION_PREFIX, Cell
from mijax.settings.model_options import StatedOptions, read_options
from mijax.settings.spans import Span, read_span
from mijax.settings.study import SWEEPS, Study
from mijax.text import counted
from mijax.trials.paradigms import stimulus_frequencies
from mijax.trials.trials import Trials

MAX_JOBS = 1_000_000
DEFAULT_CALIBRATION = 20


def require_within_limit(jobs: int) -> None:
    if jobs > MAX_JOBS:
        raise InputError(f"The grid has {jobs:,} jobs or more, and the limit is {MAX_JOBS:,}. Sweep fewer values.")


class Grid:
    """The cells of a study, each with the method that trains it.

    Attributes:
        stages: Each stage's name and cells. A study without `steps` has one stage, whose name is empty.
        notes: A sentence for each augmentation that a method cannot take.
        set_aside: The number of trials at the start of each test session that no cell is scored on.
        drawn: Whether the cells are only some of those that the settings allow.
    """

    def __init__(
        self, study: Study, trials: Trials, cross_dataset: bool = False, methods: Sequence[Method] = ()
    ) -> None:
        """Any `methods` are used in place of those that the study names."""
        self._given_methods = methods
        self._study, self._trials, self._cross_dataset = study, trials, cross_dataset
        stimulus_frequencies(study.stimuli, trials.classes)  # They are checked whichever method reads them.
        self._examples = trials.take(np.unique(trials.labels, return_index=True)[1])
        stages = study.expanded()
        sizes = (stage.calibration or [DEFAULT_CALIBRATION] for _, stage in stages if _calibrates(stage))
        self.set_aside = max(map(max, sizes), default=0)
        self._option_names = list(dict.fromkeys(name for _, stage in stages for name in read_options(stage.model)))
        self._require_known_options({method.name: method for _, stage in stages for method in self._methods(stage)})
        self._read: set[tuple[str, Any]] = set()
        self.notes: list[str] = []
        self.drawn = False
        self.stages = [(name, self._cells(stage)) for name, stage in stages]

    def unread(self) -> dict[str, Any]:
        """The stated settings that change none of the cells, by their names in `Study`."""
        stated = [item for _, stage in self._study.expanded() for item in stage.stated().items() if item[0] in SWEEPS]
        unread = {name: value for name, value in stated if (name, value) not in self._read}
        cells = [cell for _, cells in self.stages for cell in cells]
        if self._study.controls:  # The control for muscles keeps clear of the flickers.
            unread.pop("stimuli", None)
        if unread.get("precision") == "f32":  # That is how a method without the setting computes.
            del unread["precision"]
        if self._study.momentums and all(cell.momentum is None for cell in cells):
            unread["momentums"] = self._study.momentums
        if self._study.recipe == "authors" and not any(x.authors for _, own in self.stages for x in own.values()):
            unread["recipe"] = "authors"
        if self._study.folds and not any(cell.protocol.endswith("kfold") for cell in cells):
            unread["folds"] = self._study.folds
        if self._study.inner_folds and not self._study.is_nested:
            unread["inner_folds"] = self._study.inner_folds
        return unread

    def _methods(self, study: Study) -> Sequence[Method]:
        return self._given_methods or [method_named(name) for name in study.methods or ("tfoc",)]

    def _cells(self, study: Study) -> dict[Cell, Method]:
        stated = read_options(study.model)
        resolved = [
            method.for_study(study, self._choices(study, method, channel_set))
            for method in self._methods(study)
            for channel_set in study.channel_sets or [None]
        ]
        grids = [(method, choices, self._options(stated, method, study.recipe)) for method, choices in resolved]
        columns = {column for _, choices in resolved for column in choices}
        self._read |= {(name, getattr(study, name)) for name, sweep in SWEEPS.items() if sweep.column in columns}
        spaces = [choices | {OPTION_PREFIX + name: x for name, x in options.items()} for _, choices, options in grids]
        pairs = zip(grids, self._points(study, spaces), strict=True)
        return {_cell(method, point): method for (method, _, _), points in pairs for point in points}

    def _points(self, study: Study, spaces: list[Choices]) -> list[list[Point]]:
        """For each space, all its combinations or those that a search draws."""
        if not study.search:
            for span in (x for space in spaces for values in space.values() for x in values if isinstance(x, Span)):
                raise InputError(
                    f"{span} is a range, which only a search can draw from. Add --search N, or list values."
                )
            require_within_limit(int(size_of(spaces)) * len(study.seeds or [0]) * 2)
            return list(map(combinations, spaces))
        searched = [{name: x for name, x in space.items() if name not in CURVE_SETTINGS} for space in spaces]
        found = drawn(searched, study.search, (study.seeds or [0])[0])
        self.drawn = size_of(searched) > study.search
        if (count := sum(map(len, found))) < study.search:
            self.notes.append(f"--search {study.search} finds only {counted(count, 'different setting')} to draw.")
        curves = [combinations({name: x for name, x in space.items() if name in CURVE_SETTINGS}) for space in spaces]
        return [[point | x for point in own for x in curve] for own, curve in zip(found, curves, strict=True)]

    def _choices(self, study: Study, method: Method, channel_set: str | None) -> Choices:
        choices: Choices = {"channel_set": [channel_set]}
        # A default may depend on the channels. One trial of each class tells all that it needs.
        trials = self._examples.with_set(channel_set)
        common = {sweep.column: sweep.off for sweep in SWEEPS.values() if sweep.off is not None}
        fields = {sweep.column: name for name, sweep in SWEEPS.items()}
        defaults = method.recipe(study.recipe)[0]
        for column, default in (defaults | common | defaults).items():
            stated, parse = getattr(study, fields[column]), SWEEPS[fields[column]].parse
            if column == "stimuli":  # Its values belong together, and are not swept.
                choices[column] = [" ".join(f"{hz:.10g}" for hz in stimulus_frequencies(stated, self._trials.classes))]
            elif stated is None:
                choices[column] = [default(trials) if callable(default) else default]
            else:
                choices[column] = [parse(x, column) for x in (stated if isinstance(stated, tuple) else [stated])]
        choices["augment"] = list(dict.fromkeys(self._possible(method, x) for x in choices["augment"]))
        if _calibrates(study):
            choices["calibration"] = list(study.calibration or [DEFAULT_CALIBRATION])
        if self._cross_dataset and study.protocol not in (None, "loso"):
            raise InputError(f"--test-data trains on all of --data, so it takes no --protocol {study.protocol}.")
        if self._cross_dataset or self.set_aside:  # Both are about a new person, whatever the method's own protocol.
            choices["protocol"] = [CROSS_DATASET if self._cross_dataset else study.protocol or "loso"]
        if study.precision == "tf32" and not method.model.solve:  # Unlike bf16, it concerns every network.
            choices["precision"] = ["tf32"]
        return choices

    def _possible(self, method: Method, augment: str) -> str:
        """Those of the joined augmentations that the method can take."""
        reasons = {name: method.why_not_augmented(name) for name in augment.split("+") if name != "none"}
        self.notes += [f"{method.name} is trained without --augment {x}: {why}." for x, why in reasons.items() if why]
        return "+".join(name for name, why in reasons.items() if not why) or "none"

    def _options(self, stated: StatedOptions, method: Method, recipe: str | None) -> Choices:
        """An option that any stage states is in the cells of all, so that equal models make equal cells."""
        options, changed, choices = method.model.options, method.recipe(recipe)[1], {}
        for name in (name for name, option in options.items() if option.required and name not in stated):
            raise InputError(f"The model {method.name} has no default for {name}. Give --model {name}=VALUE.")
        for name in (name for name in self._option_names if name in options):
            rule, flag = options[name].rule, f"--model {name}"
            checked = (read_span(value, rule, flag) or rule(value, flag) for value in stated.get(name, ()))
            choices[name] = list(dict.fromkeys(checked)) or [changed.get(name, options[name].default)]
        return choices | {name: [value] for name, value in changed.items() if name not in choices}

    def _require_known_options(self, methods: dict[str, Method]) -> None:
        for name in self._option_names:
            if not any(name in method.model.options for method in methods.values()):
                valid = (f"{own} has {', '.join(method.model.options) or 'none'}" for own, method in methods.items())
                raise InputError(f"--model: no chosen method has the option {name!r}. Valid: {'; '.join(valid)}.")


def unread_warning(name: str, methods: list[str]) -> str:
    if name == "folds":
        return "--folds has no effect, since no cell's protocol is within-kfold or group-kfold."
    if name == "inner_folds":
        return "--inner-folds has no effect without --selection nested or --search."
    if name == "calibration":
        return "--calibration has no effect without --adapt."
    return f"{flag_name(name)} has no effect, since none of the chosen methods reads it ({', '.join(methods)})."


def _calibrates(study: Study) -> bool:
    return bool(study.adapt and (study.calibration or set(study.adapt) != {"none"}))


def _with_what_adapting_needs(cell: Cell) -> Cell:
    """A new person can be aligned only for a model that was trained on aligned people."""
    calibration = cell.calibration if cell.adapt in ("align", "finetune") else None
    return cell.changed(align=cell.align or cell.adapt != "none", calibration=calibration)


def _cell(method: Method, point: Point) -> Cell:
    options = {name.removeprefix(OPTION_PREFIX): x for name, x in point.items() if name.startswith(OPTION_PREFIX)}
    settings = {name: x for name, x in point.items() if not name.startswith(OPTION_PREFIX)}
    return method.completed(_with_what_adapting_needs(Cell(method.name, **settings, model=tuple(options.items()))))
