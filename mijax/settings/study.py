"""What a study trains. A field here is all that declares a setting: flag, help, check, and what it affects."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import tyro

from mijax.errors import InputError, unknown
from mijax.fields import (
    Rule,
    at_least,
    checked,
    flag,
    number,
    one_of,
    path_text,
    range_text,
    setting,
    stated_fields,
    text,
)
from mijax.ops.tuning import PRECISIONS
from mijax.ranges import parse_range
from mijax.settings.model_options import read_options, written_options
from mijax.settings.spans import or_span, parsed_span
from mijax.settings.sweeps import Affects, Sweep, swept

MAX_WINDOW = 2**16
ALL, NONE, BY_DATA_SET = "all", "none", "leave-data-set-out"
AUGMENTATIONS = ("recombine", "noise", "shift")
SCHEDULES = ("constant", "cosine", "warm-cosine", "one-cycle", "plateau")
PREPARATIONS = ("interpolate", "notch", "average", "laplacian", "ica")
PROTOCOLS = ("loso", "within-kfold", "within-holdout", "group-kfold", BY_DATA_SET)
ADAPTATIONS = ("none", "align", "online", "finetune")
FOLDS, SIGNALS, FEATURES, PROGRAM, LANE = (
    Affects.FOLDS,
    Affects.SIGNALS,
    Affects.FEATURES,
    Affects.PROGRAM,
    Affects.LANE,
)
_positive = number(lambda x: x > 0, "above 0")
_fraction = number(lambda x: 0 <= x < 1, "a fraction of the window, from 0 to below 1, such as 0.5")
_decay = number(lambda x: x >= 0, "0 or more")
_share = number(lambda x: 0 <= x < 1, "a share from 0 to below 1")
_amplitude = number(lambda x: x >= 0, "an amplitude in µV, or 0 for none")


def _numeric(column: str, rule: Rule, affects: Affects) -> Any:
    """A swept number, of which a search also takes ranges."""
    return swept(column, or_span(rule), affects, parse=parsed_span)


def _amount(least: int) -> Rule:
    count = number(lambda x: x.is_integer() and x >= least, f"a whole number from {least} on, or {ALL}")
    return lambda value, name: ALL if str(value).strip().lower() == ALL else int(count(value, name))


def _band(value: Any, name: str) -> str:
    if parse_range(value, name)[0] <= 0:
        raise InputError(f"{name}: {value!r} must start above 0 Hz.")
    return range_text(value, name)


def _augmentation(value: Any, name: str) -> str:
    """Names are joined in one order, so that equal settings make equal cells."""
    chosen = {one_of(["none", *AUGMENTATIONS])(part, name) for part in text(value, name).split("+")}
    return "+".join(part for part in AUGMENTATIONS if part in chosen) or "none"


def _preparation(value: Any, name: str) -> str:
    steps = [
        step for part in text(value, name).split("+") if (step := one_of([NONE, *PREPARATIONS])(part, name)) != NONE
    ]
    if len(set(steps)) < len(steps):
        raise InputError(f"{name}: {value} names a step twice.")
    if "interpolate" in steps and set(steps[: steps.index("interpolate")]) - {"notch"}:
        raise InputError(f"{name}: {value} would spread a bad channel to the others. Put interpolate first.")
    # A notch gives the same before an interpolation as after it, but would hide which channels are flat.
    return "+".join(sorted(steps, key=lambda step: step != "interpolate")) or NONE


def _start(value: Any, name: str) -> str:
    return NONE if str(value).strip().lower() == NONE else path_text(value, name)


def _channel_set(value: Any, name: str) -> str:
    members = value if isinstance(value, list | tuple) else text(value, name).split(",")
    if not (names := [word for member in members if (word := text(member, name))]):
        raise InputError(f"{name}: {value!r} names no channel. Write sets such as C3,C4 motor all.")
    return "all" if "all" in map(str.casefold, names) else ",".join(names)


def _stimulus(value: Any, name: str) -> str:
    label, _, hz = text(value, name).rpartition("=")
    if not label.strip():
        raise InputError(f"{name}: cannot read {value!r}. Write CLASS=HZ, such as 13Hz=13 17Hz=17.")
    return f"{label.strip()}={_positive(hz, name):.10g}"


@dataclass(frozen=True, kw_only=True)
class Study:
    """A grid of settings. Every combination is trained on every fold; what is left out takes the method's default."""

    methods: tuple[str, ...] | None = setting(lambda value, name: text(value, name).lower())
    """Default: tfoc. `mijax methods` lists them with their defaults; those named below are tfoc's."""
    segments: tuple[str, ...] | None = swept("segment", range_text, FOLDS | SIGNALS, parse=parse_range)
    """Seconds after the cue, such as 0-4 1-3. Write a segment that starts before the cue as --segments=-1-0."""
    windows: tuple[int | str, ...] | None = _numeric("window", at_least(2, MAX_WINDOW), FEATURES)
    """STFT windows in samples. Default: the power of two nearest to one second."""
    overlaps: tuple[float | str, ...] | None = _numeric("overlap", _fraction, FEATURES)
    """Fractions of the window, from 0 to below 1. Default: 0.5."""
    seeds: tuple[int, ...] | None = setting(at_least(0))
    """Each repeats every training with other initial weights, batches and validation trials. Default: 0."""
    bands: tuple[str, ...] | None = swept("band", _band, FEATURES, parse=parse_range)
    """Pass bands in Hz. Default: 8-30."""
    scalings: tuple[str, ...] | None = swept("scaling", one_of(["zscore", "none", "log", "minmax"]), PROGRAM)
    """zscore (the default), none, log, minmax."""
    optimizers: tuple[str, ...] | None = swept("optimizer", one_of(["rmsprop", "adam", "adamw", "sgdm"]), PROGRAM)
    """rmsprop (the default), adam, adamw, sgdm."""
    learning_rates: tuple[float | str, ...] | None = _numeric("learning_rate", _positive, LANE)
    """Default: 0.001."""
    batching: tuple[str, ...] | None = swept("batching", one_of(["balanced", "shuffled"]), LANE)
    """balanced (the default: equally many trials of every training subject), shuffled."""
    batch_sizes: tuple[int | str, ...] | None = _numeric("batch_size", at_least(1), PROGRAM)
    """Default: 4 per training subject. Balanced batches round it down to a multiple of the subjects."""
    head_factors: tuple[float | str, ...] | None = _numeric("head_factor", _positive, LANE)
    """The new head's learning rate, as a multiple of the rest's. Default: 10."""
    epochs: int | None = swept("epochs", at_least(1), LANE)
    """The most epochs per job. Default: 200."""
    patience: int | None = swept("patience", at_least(1), LANE)
    """Stop after so many epochs without a better validation score. Default: 20."""
    precision: str | None = swept("precision", one_of(PRECISIONS), PROGRAM)
    """Of training: f32 (the default), tf32 for a GPU's faster products, or bf16 for convolution operands too."""
    weights: str | None = swept("weights", path_text, SIGNALS)
    """For ImageNet networks: a .safetensors or .pth file, a folder of such, or `random`. Default: download them."""
    freeze: bool = swept("freeze", flag, SIGNALS | PROGRAM, default=False)
    """Train only an ImageNet network's new head."""
    mirror: tuple[str, ...] | None = swept("mirror", one_of(["off", "train", "both"]), FOLDS | SIGNALS, off="off")
    """Swap left and right electrodes and labels: off (the default), train, or both (also averages at test time)."""
    align: bool = swept("align", flag, FOLDS | SIGNALS, off=False, default=False)
    """Whiten each session by its own unlabelled trials. Results then have access = unlabelled."""
    eog: tuple[str, ...] | None = swept("eog", one_of(["keep", "regress"]), FOLDS | SIGNALS, off="keep")
    """keep (the default), or regress the EOG channels out of each trial."""
    reject: tuple[float, ...] | None = swept("reject", _amplitude, FOLDS | SIGNALS, off=0.0)
    """Leave out trials, test trials too, that pass so many µV from their mean within the segment. Default: 0, none."""
    protocol: str | None = swept("protocol", one_of(PROTOCOLS), FOLDS, off="loso")
    """loso (the default: leave one subject out), within-kfold, within-holdout, group-kfold (over subjects), or
    leave-data-set-out (with several --data)."""
    stimuli: tuple[str, ...] | None = swept("stimuli", _stimulus, FEATURES)
    """For cca-lda, each class's flicker in Hz, such as 13Hz=13 17Hz=17. Default: from class names like those."""
    weight_decays: tuple[float | str, ...] | None = _numeric("weight_decay", _decay, LANE)
    """Each step shrinks the weights by this times the learning rate. Default: 0.05 under adamw, else 0."""
    schedules: tuple[str, ...] | None = swept("schedule", one_of(SCHEDULES), PROGRAM)
    """The learning rate's course over all epochs: constant (the default), cosine, warm-cosine, one-cycle, plateau."""
    augment: tuple[str, ...] | None = swept("augment", _augmentation, PROGRAM, off="none")
    """Changes to the training batches: none (the default), recombine, noise, shift, or several joined as noise+shift.
    """
    adapt: tuple[str, ...] | None = swept("adapt", one_of(ADAPTATIONS), LANE, off="none")
    """What is done with each session of the held-out person: none, align (on its first trials), online (on each trial
    and those before it), or finetune (align, and learn from the first trials' labels)."""
    calibration: tuple[int, ...] | None = swept("calibration", at_least(2), LANE)
    """For --adapt, the number of first trials. Only the trials after the largest are scored. Default: 20."""
    channel_sets: tuple[str, ...] | None = swept("channel_set", _channel_set, SIGNALS | FEATURES)
    """Sets of channels to compare on the same trials, such as C3,C4 motor all. Commas join names and groups."""
    train_subjects: tuple[int | str, ...] | None = swept("train_subjects", _amount(1), LANE, off=ALL)
    """For a learning curve, how many of each fold's subjects to train on, such as 2 4 all. Each seed draws its own."""
    train_trials: tuple[int | str, ...] | None = swept("train_trials", _amount(4), LANE, off=ALL)
    """For a learning curve, how many trials of each subject to train and validate on, such as 20 80 all."""
    prepare: tuple[str, ...] | None = swept("prepare", _preparation, FOLDS | SIGNALS, off=NONE)
    """none (the default), average (reference), laplacian, notch, interpolate (bad and dead channels), ica (without the
    eyes' components), or several in order, as in notch+average. They see all recorded channels, whatever --channels."""
    label_smoothing: tuple[float | str, ...] | None = _numeric("label_smoothing", _share, PROGRAM)
    """The share of each label that is spread evenly over all classes. Default: 0."""
    momentums: tuple[float | str, ...] | None = _numeric("momentum", _share, PROGRAM)
    """The share of the mean gradient that each step keeps, which Adam calls β₁. rmsprop has none. Default: 0.9."""
    l2_penalties: tuple[float | str, ...] | None = _numeric("l2_penalty", _decay, PROGRAM)
    """This times each weight is added to its gradient, like weight_decay in PyTorch's Adam. Default: 0."""
    start_from: tuple[str, ...] | None = swept("start_from", _start, SIGNALS, off=NONE)
    """A checkpoint whose weights every job begins with. Its method and features become the defaults. Add `none` to
    compare with fresh weights."""
    recipe: str | None = setting(one_of(["common", "authors"]))
    """The defaults of eeg-tcnet, atcnet, conformer and tcformer: common to all (the default), or their authors'."""
    model: tuple[str, ...] | None = None
    """The models' own options, each swept: dropout=0.25,0.5 filters=8. `mijax methods` lists them."""
    folds: int | None = setting(at_least(2))
    """The k of within-kfold and group-kfold. Default: 10."""
    subjects: tuple[str, ...] | None = setting(text)
    """Use only these subjects."""
    sessions: tuple[str, ...] | None = setting(text)
    """Use only these sessions."""
    test_sessions: tuple[str, ...] | None = setting(text)
    """Score the held-out subject on these sessions only."""
    audit_selection: bool = setting(flag, False)
    """Also record the accuracy had the epoch been picked on the test subject. It selects nothing."""
    controls: bool = setting(flag, False)
    """Also test whether eyes, vision, muscles, the time before the cue or the trials' order give the class away."""
    final_model: bool = setting(flag, False)
    """Also train each setting on all subjects, for use on new people."""
    shuffle_labels: bool = setting(flag, False)
    """Shuffle the labels within each session: a control that must score at chance."""
    selection: str | None = setting(one_of(["validation", "nested"]))
    """What chooses each fold's setting: validation trials (the default), or nested: training subjects that are held
    out in their turn (the default of --search)."""
    inner_folds: int | None = setting(at_least(3, 64))
    """The groups of subjects of a nested choice. Each setting is trained without each pair of them. Default: 4."""
    search: int | None = setting(at_least(1, 100_000))
    """Draw so many settings, and drop the poor ones early. Numbers may then be ranges: --learning-rates 1e-4..1e-2."""
    permutations: int | None = setting(at_least(1))
    """Repeat the study so many times on labels that are permuted within sessions, for a p of the score to quote."""
    steps: Annotated[tuple[Mapping[str, Any], ...] | None, tyro.conf.Suppress] = None
    """An ablation: each step has a `name` and changes settings of the step before. The report tests neighbours."""

    def __post_init__(self) -> None:
        if isinstance(self.stimuli, Mapping):
            object.__setattr__(self, "stimuli", [f"{name}={hz}" for name, hz in self.stimuli.items()])
        object.__setattr__(self, "model", written_options(read_options(self.model)))
        checked(self)
        if self.steps is not None:
            object.__setattr__(self, "steps", _checked_stages(self.steps))

    def overridden_by(self, other: "Study") -> "Study":
        stated = other.stated()
        stages = self.steps and [_yielding(stage, stated) for stage in self.steps]
        return _changed(self, {"steps": stages} | stated)

    @property
    def is_nested(self) -> bool:
        return self.selection == "nested" or (self.selection is None and self.search is not None)

    def stated(self) -> dict[str, Any]:
        return stated_fields(self)

    def in_any_stage(self, name: str) -> list[Any]:
        """All values of a setting that takes several."""
        return list(dict.fromkeys(x for _, stage in self.expanded() for x in getattr(stage, name) or ()))

    def expanded(self) -> list[tuple[str, "Study"]]:
        """Each stage's name and grid. A study without `steps` has one stage, whose name is empty."""
        study, stages = dataclasses.replace(self, steps=None), []
        for stage in self.steps or ({"name": ""},):
            study = _changed(study, {key: x for key, x in stage.items() if key != "name"})
            stages.append((stage["name"], study))
        return stages


def is_spatial(prepare: str) -> bool:
    """Whether that value of the setting needs all recorded channels."""
    return prepare not in (NONE, "notch")


# By field name. This is also the order of their columns in results.csv, so a new one goes last.
SWEEPS: dict[str, Sweep] = {f.name: f.metadata["sweep"] for f in dataclasses.fields(Study) if "sweep" in f.metadata}


def _changed(study: Study, changes: dict[str, Any]) -> Study:
    """Each option of the models is a setting of its own, so a change to one leaves the others as they were."""
    options: dict[str, Any] = {"model": read_options(study.model) | read_options(changes.get("model"))}
    return dataclasses.replace(study, **changes | options)


def _yielding(stage: Mapping[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """The stage without the settings that are stated for the whole study."""
    overridden = read_options(stated.get("model"))
    options = {name: x for name, x in read_options(stage.get("model")).items() if name not in overridden}
    kept = {key: x for key, x in stage.items() if key not in stated and key != "model"}
    return kept | ({"model": options} if options else {})


def _checked_stages(stages: Any) -> tuple[dict[str, Any], ...]:
    if not isinstance(stages, list | tuple) or not stages or not all(isinstance(stage, Mapping) for stage in stages):
        raise InputError('steps must be a list of tables, such as [[steps]] and then name = "first", overlaps = [0.5].')
    valid, results = ["name", "methods", "recipe", "model", *SWEEPS], []
    for place, stage in enumerate(stages, 1):
        values = {str(key).strip().lower().replace("-", "_"): value for key, value in stage.items()}
        for key in values.keys() - valid:
            raise unknown("key of a step", key, valid)
        name = text(values.pop("name", f"step {place}"), "A step's name")
        study = Study(**values)
        results.append({"name": name} | {key: getattr(study, key) for key in values})
    return tuple(results)
