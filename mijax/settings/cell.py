"""One point of a study's grid, and the parts that it resolves into."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from mijax.engine.blueprint import MOMENTUM, Learning
from mijax.engine.lane_job import Course
from mijax.errors import InputError
from mijax.features.geometry import hop_length
from mijax.ranges import Range, format_range
from mijax.settings.model_options import plain_value
from mijax.settings.study import ALL, NONE, SWEEPS, is_spatial
from mijax.settings.sweeps import Affects
from mijax.trials.preparing.alignment import Alignment
from mijax.trials.preparing.choices import Montage, chosen_steps
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.steps import EogRegression
from mijax.trials.trials import Trials, sample_count

OPTION_PREFIX = "model."
AMOUNTS = ("train_subjects", "train_trials")
# These make the points of a curve. They are neither drawn by a search nor chosen among.
CURVE_SETTINGS = ("adapt", "calibration", *AMOUNTS)
ADAMW_DECAY = 0.05
CROSS_DATASET = "cross-dataset"  # This is the protocol of a cell that is scored on other data than it was trained on.


def usual_decay(optimizer: str) -> float:
    return ADAMW_DECAY if optimizer == "adamw" else 0.0


def _implied_by_earlier_releases(stored: Mapping[str, Any]) -> dict[str, Any]:
    """What a cell that trains by gradient steps had of these, before they were settings."""
    if not stored.get("optimizer"):
        return {}
    # Only compact, and models that were registered like it, had neither a scaling nor a patience.
    like_compact = not (stored.get("scaling") or stored.get("patience"))
    schedule, smoothing = ("one-cycle", 0.1) if like_compact else ("constant", 0.0)
    return {"weight_decay": usual_decay(stored["optimizer"]), "schedule": schedule, "label_smoothing": smoothing}


@dataclasses.dataclass(frozen=True)
class Cell:
    """A `method`, and one value of each setting that `Study` sweeps. A setting that the method ignores is None.

    `model` holds a (name, value) pair for each of the model's options that the study states.
    """

    method: str
    segment: Range
    window: int | None = None
    overlap: float | None = None
    band: Range | None = None
    scaling: str | None = None
    optimizer: str | None = None
    learning_rate: float | None = None
    batching: str | None = None
    batch_size: int | None = None
    head_factor: float | None = None
    epochs: int | None = None
    patience: int | None = None
    precision: str | None = None
    weights: str | None = None
    freeze: bool | None = None
    mirror: str = "off"
    align: bool = False
    eog: str = "keep"
    reject: float = 0.0
    protocol: str = "loso"
    stimuli: str | None = None
    weight_decay: float | None = None
    schedule: str | None = None
    augment: str = "none"
    adapt: str = "none"
    calibration: int | None = None
    channel_set: str | None = None
    train_subjects: int | str = ALL
    train_trials: int | str = ALL
    prepare: str = NONE
    label_smoothing: float | None = None
    momentum: float | None = None
    l2_penalty: float | None = None
    start_from: str = NONE
    model: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], source: object = "A stored job") -> "Cell":
        """A setting of a later release is passed over where it is None, since the method did not read it."""
        known = {field.name for field in dataclasses.fields(cls)}
        if unknown := [name for name, value in stored.items() if name not in known and value is not None]:
            raise InputError(
                f"{source} has a setting that this mijax does not know ({', '.join(unknown)}), so a later release "
                "wrote it. Upgrade mijax."
            )
        values = {name: plain_value(x) for name, x in stored.items() if name in known and name != "model"}
        options = tuple((name, plain_value(x)) for name, x in stored.get("model", {}).items())
        return cls(**_implied_by_earlier_releases(stored) | values, model=options)

    def to_json(self) -> dict[str, Any]:
        """Later settings are left out where they change nothing, so that earlier releases can open the checkpoint."""
        smoothing = _implied_by_earlier_releases(settings := self.settings()).get("label_smoothing")
        usual = dict.fromkeys(AMOUNTS, ALL) | {"prepare": NONE, "start_from": NONE, "label_smoothing": smoothing}
        return {name: x for name, x in settings.items() if name not in usual or x != usual[name]}

    def settings(self) -> dict[str, Any]:
        """All of them, and under `model` any stated options."""
        return self._settings() | ({"model": dict(self.model)} if self.model else {})

    def changed(self, **settings: Any) -> "Cell":
        return dataclasses.replace(self, **settings)

    def columns(self) -> dict[str, Any]:
        """The settings and the stated options as they appear in tables."""
        settings = {name: format_range(x) if isinstance(x, tuple) else x for name, x in self._settings().items()}
        options = {name: str(x) if x is None or isinstance(x, tuple) else x for name, x in self.model}
        return settings | {OPTION_PREFIX + name: x for name, x in options.items()}

    def stated(self) -> dict[str, Any]:
        """The settings that are neither ignored nor switched off. A new one thus leaves earlier jobs' keys alone."""
        off = {sweep.column: sweep.off for sweep in SWEEPS.values()}
        return {name: value for name, value in self._settings().items() if value != off.get(name)}

    def _settings(self) -> dict[str, Any]:
        return {"method": self.method} | {sweep.column: getattr(self, sweep.column) for sweep in SWEEPS.values()}

    @property
    def seconds(self) -> float:
        return self.segment[1] - self.segment[0]

    @property
    def keeps_last_epoch(self) -> bool:
        """Where the rate ends near 0, the last epoch is kept unless validation may stop the training."""
        return self.schedule not in (None, "constant", "plateau") and not self.patience

    @property
    def augmentations(self) -> tuple[str, ...]:
        return () if self.augment == "none" else tuple(self.augment.split("+"))

    @property
    def parent(self) -> "Cell":
        """The cell whose models this one adapts, or scores on other data."""
        protocol = "loso" if self.protocol == CROSS_DATASET else self.protocol
        return self.changed(adapt="none", calibration=None, protocol=protocol)

    @property
    def amounts(self) -> tuple[float, float]:
        """How many subjects it trains on, and how many trials of each. All of them count as infinitely many."""
        subjects, trials = (math.inf if x == ALL else int(x) for x in (self.train_subjects, self.train_trials))
        return subjects, trials

    def deciding(self, affected: Affects) -> dict[str, Any]:
        """The stated settings that decide what is `affected`. Cells of one method that agree in them share it."""
        columns = {sweep.column for sweep in SWEEPS.values() if sweep.affects & affected}
        return {name: value for name, value in self.stated().items() if name in columns}

    @property
    def preparing(self) -> list[str]:
        """The names of the steps of `prepare`."""
        return [] if self.prepare == NONE else self.prepare.split("+")

    @property
    def fits_sessions(self) -> bool:
        """Whether its preparation is fitted to each session's unlabelled trials, also to the test subject's."""
        return self.align or "ica" in self.preparing

    @property
    def terms(self) -> tuple[str, bool, bool]:
        """Only cells that agree in these may be ranked together."""
        return self.protocol, self.align, self.fits_sessions

    def montage(self, trials: Trials) -> Montage | None:
        """What its spatial steps read of these trials, if it has any."""
        has_eog = "ica" in self.preparing and trials.eog is not None
        return Montage(tuple(trials.channels), has_eog) if is_spatial(self.prepare) else None

    def preparation(self, sfreq: float, channels: Sequence[str], montage: Montage | None) -> Preparation:
        """For a model of these `channels`."""
        regresses = self.eog == "regress"
        steps = [
            *chosen_steps(self.preparing, montage, channels, sfreq, self.samples(sfreq), regresses),
            *([EogRegression(len(channels))] if regresses else []),
            *([Alignment(sfreq)] if self.align else []),
        ]
        return Preparation(
            self.segment, sfreq, tuple(steps), self.reject, tuple(montage.channels if montage else channels)
        )

    def learning(self, weighs_classes: bool) -> Learning:
        """What the compiled step depends on. A model that is fitted in closed form has no optimiser."""
        if not self.optimizer:
            return Learning(weighs_classes=weighs_classes)
        descent = self.optimizer, self.schedule or "constant", bool(self.weight_decay)
        momentum, penalty = MOMENTUM if self.momentum is None else self.momentum, self.l2_penalty or 0.0
        return Learning(
            *descent,
            self.label_smoothing or 0.0,
            weighs_classes,
            self.precision or "f32",
            self.augmentations,
            momentum,
            penalty,
        )

    @property
    def course(self) -> Course:
        """What may differ between the lanes of one program. A fit in closed form counts as one epoch."""
        rates, epochs = (self.learning_rate or 0.0, self.weight_decay or 0.0, self.head_factor or 1.0), self.epochs or 1
        return Course(*rates, epochs, self.patience or epochs, self.keeps_last_epoch, self.schedule == "plateau")

    @property
    def passband(self) -> Range:
        """The band of a method that always has one."""
        assert self.band
        return self.band

    def spectrum(self) -> tuple[int, int]:
        """The window and the hop in samples, of a method that computes spectra."""
        assert self.window and self.overlap is not None
        return self.window, hop_length(self.window, self.overlap)

    def samples(self, sfreq: float) -> int:
        return sample_count(self.segment, sfreq)
