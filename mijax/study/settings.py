"""What a study trains (`Study`), and where (`Compute`)."""

import dataclasses
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import tyro

from mijax.errors import InputError, unknown
from mijax.fields import Rule, at_least, checked, flag, number, one_of, stated_fields, text
from mijax.ops.tuning import LOWERINGS, PRECISIONS
from mijax.ranges import format_range, parse_range

SCALINGS = ("zscore", "none", "log", "minmax")
OPTIMIZERS = ("rmsprop", "adam", "adamw", "sgdm")
BATCHINGS = ("balanced", "shuffled")
MIRRORS = ("off", "train", "both")
PROTOCOLS = ("loso", "within-kfold", "within-holdout", "group-kfold")
# The study's list (or single value) behind each setting of a cell.
SWEEPS = {
    "segment": "segments",
    "window": "windows",
    "overlap": "overlaps",
    "band": "bands",
    "scaling": "scalings",
    "optimizer": "optimizers",
    "learning_rate": "learning_rates",
    "batching": "batching",
    "batch_size": "batch_sizes",
    "head_factor": "head_factors",
    **{name: name for name in ("epochs", "patience", "precision", "weights", "freeze")},
    **{name: name for name in ("mirror", "align", "eog", "reject", "protocol")},
}
MAX_WINDOW = 2**16


def _segment(value: Any, name: str) -> str:
    return format_range(parse_range(value, name))


def _band(value: Any, name: str) -> str:
    if parse_range(value, name)[0] <= 0:
        raise InputError(f"{name}: {value!r} must start above 0 Hz.")
    return _segment(value, name)


@dataclass(frozen=True, kw_only=True)
class Study:
    """A grid of settings. Every combination is trained on every fold; what is left out takes the method's default."""

    methods: tuple[str, ...] | None = None
    """Default: tfoc. `mijax methods` lists them with their defaults; those named below are tfoc's."""
    segments: tuple[str, ...] | None = None
    """Seconds after the cue, such as 0-4 1-3. Write a segment that starts before the cue as --segments=-1-0."""
    windows: tuple[int, ...] | None = None
    """STFT windows in samples. Default: the power of two nearest to one second."""
    overlaps: tuple[float, ...] | None = None
    """Fractions of the window, from 0 to below 1. Default: 0.5."""
    seeds: tuple[int, ...] | None = None
    """Each repeats every training with other initial weights, batches and validation trials. Default: 0."""
    epochs: int | None = None
    """The most epochs per job. Default: 200."""
    patience: int | None = None
    """Stop after so many epochs without a better validation score. Default: 20."""
    bands: tuple[str, ...] | None = None
    """Pass bands in Hz. Default: 8-30."""
    scalings: tuple[str, ...] | None = None
    """zscore (the default), none, log, minmax."""
    optimizers: tuple[str, ...] | None = None
    """rmsprop (the default), adam, adamw, sgdm."""
    learning_rates: tuple[float, ...] | None = None
    """Default: 0.001."""
    batching: tuple[str, ...] | None = None
    """balanced (the default: equally many trials of every training subject), shuffled."""
    batch_sizes: tuple[int, ...] | None = None
    """Default: 4 per training subject. Balanced batches round it down to a multiple of the subjects."""
    precision: str | None = None
    """f32 (the default), or bf16 for convolution operands in training."""
    weights: str | None = None
    """For ImageNet networks: a .safetensors or .pth file, a folder of such, or `random`. Default: download them."""
    freeze: bool = False
    """Train only an ImageNet network's new head."""
    head_factors: tuple[float, ...] | None = None
    """The new head's learning rate, as a multiple of the rest's. Default: 10."""
    mirror: tuple[str, ...] | None = None
    """Swap left and right electrodes and labels: off (the default), train, or both (also averages at test time)."""
    align: bool = False
    """Whiten each session by its own unlabelled trials. Results then have access = unlabelled."""
    eog: tuple[str, ...] | None = None
    """keep (the default), or regress the EOG channels out of each trial."""
    reject: tuple[float, ...] | None = None
    """Leave out trials, test trials too, that pass so many µV from their mean within the segment. Default: 0, none."""
    protocol: str | None = None
    """loso (the default: leave one subject out), within-kfold, within-holdout, group-kfold (over subjects)."""
    folds: int | None = None
    """The k of within-kfold and group-kfold. Default: 10."""
    subjects: tuple[str, ...] | None = None
    """Use only these subjects."""
    sessions: tuple[str, ...] | None = None
    """Use only these sessions."""
    test_sessions: tuple[str, ...] | None = None
    """Score the held-out subject on these sessions only."""
    audit_selection: bool = False
    """Also record the accuracy had the epoch been picked on the test subject. It selects nothing."""
    final_model: bool = False
    """Also train each setting on all subjects, for use on new people."""
    shuffle_labels: bool = False
    """Shuffle the labels within each session: a control that must score at chance."""
    steps: Annotated[tuple[Mapping[str, Any], ...] | None, tyro.conf.Suppress] = None
    """An ablation: each step has a `name` and changes settings of the step before. The report tests neighbours."""

    def __post_init__(self) -> None:
        checked(self, _RULES)
        if self.steps is not None:
            object.__setattr__(self, "steps", _checked_steps(self.steps))

    def overridden_by(self, other: "Study") -> "Study":
        stated = other.stated()
        steps = self.steps and [{key: x for key, x in step.items() if key not in stated} for step in self.steps]
        changes: dict[str, Any] = {"steps": steps} | stated
        return dataclasses.replace(self, **changes)

    def stated(self) -> dict[str, Any]:
        return stated_fields(self)

    def expanded(self) -> list[tuple[str, "Study"]]:
        """Each step's name and grid. Without steps there is one."""
        study, steps = dataclasses.replace(self, steps=None), []
        for step in self.steps or ({"name": ""},):
            study = dataclasses.replace(study, **{key: x for key, x in step.items() if key != "name"})
            steps.append((step["name"], study))
        return steps


def _checked_steps(steps: Any) -> tuple[dict[str, Any], ...]:
    if not isinstance(steps, list | tuple) or not steps or not all(isinstance(step, Mapping) for step in steps):
        raise InputError('steps must be a list of tables, such as [[steps]] and then name = "first", overlaps = [0.5].')
    valid, results = ["name", "methods", *SWEEPS.values()], []
    for place, step in enumerate(steps, 1):
        values = {str(key).strip().lower().replace("-", "_"): value for key, value in step.items()}
        for key in values.keys() - valid:
            raise unknown("key of a step", key, valid)
        name = text(values.pop("name", f"step {place}"), "A step's name")
        study = Study(**values)
        results.append({"name": name} | {key: getattr(study, key) for key in values})
    return tuple(results)


def _weights(value: Any, name: str) -> str:
    return text(os.fspath(value) if isinstance(value, os.PathLike) else value, name)


_RULES: dict[str, Rule] = {
    "methods": lambda value, name: text(value, name).lower(),
    "segments": _segment,
    "windows": at_least(2, MAX_WINDOW),
    "overlaps": number(lambda x: 0 <= x < 1, "a fraction of the window, from 0 to below 1, such as 0.5"),
    "seeds": at_least(0),
    "epochs": at_least(1),
    "patience": at_least(1),
    "bands": _band,
    "scalings": one_of(SCALINGS),
    "optimizers": one_of(OPTIMIZERS),
    "learning_rates": number(lambda x: x > 0, "above 0"),
    "batching": one_of(BATCHINGS),
    "batch_sizes": at_least(1),
    "precision": one_of(PRECISIONS),
    "weights": _weights,
    "freeze": flag,
    "head_factors": number(lambda x: x > 0, "above 0"),
    "mirror": one_of(MIRRORS),
    "align": flag,
    "eog": one_of(["keep", "regress"]),
    "reject": number(lambda x: x >= 0, "an amplitude in µV, or 0 for none"),
    "protocol": one_of(PROTOCOLS),
    "folds": at_least(2),
    "subjects": text,
    "sessions": text,
    "test_sessions": text,
    "audit_selection": flag,
    "final_model": flag,
    "shuffle_labels": flag,
}


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where a study runs. None of it changes a result beyond rounding."""

    devices: int | None = None
    """GPUs or TPUs to use; on a CPU, cores. Default: all."""
    lane_width: int | None = None
    """Jobs trained at once per device. Default: 1 on a CPU, else measured."""
    conv: str | None = None
    """Convolution lowering: native (CPUs only), winograd or lax. Default: native on a CPU, else measured."""
    mesh: bool = False
    """On a CPU, run the accelerator path on --devices simulated devices. For testing; it is slower."""
    shard: str | None = None
    """I/N: do the I-th of N parts of the study, counted from 1."""
    coordinator: str | None = None
    """HOST:PORT of the first host. Needed with --hosts and --rank, outside srun and mpirun."""
    hosts: int | None = None
    """The number of processes that run this study together."""
    rank: int | None = None
    """This process's number among them, from 0."""

    def __post_init__(self) -> None:
        whole = {"devices": at_least(1), "lane_width": at_least(1, 4096), "hosts": at_least(1), "rank": at_least(0)}
        checked(self, whole | {"conv": one_of(LOWERINGS), "mesh": flag, "shard": text, "coordinator": text})
        self.part()

    def part(self) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]+)/([0-9]+)", self.shard or "1/1")
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--shard {self.shard}: write I/N with I from 1 to N, such as 1/4.")
        return int(match[1]), int(match[2])
