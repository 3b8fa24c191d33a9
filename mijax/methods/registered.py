"""A user's own Flax model as a method."""

import dataclasses
import functools
import inspect
import math
import os
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mijax.engine.blueprint import Kernels
from mijax.errors import InputError, unknown
from mijax.fields import Rule, flag, number
from mijax.files import given_path
from mijax.keys import key_of
from mijax.machine import require_memory
from mijax.methods import BUILT_IN, METHODS
from mijax.methods.imagenet.fine_tuning import ImageNetMethod
from mijax.methods.networks.waveforms import waveforms
from mijax.methods.options import REQUIRED, Option
from mijax.methods.own_features import FEATURE_SETTINGS, OwnFeatures
from mijax.methods.recipe import PARAMETER_BYTES, Design, Method, Model, Problem, Size, Weights
from mijax.ranges import format_range
from mijax.settings.cell import Cell
from mijax.settings.model_options import plain_value

if TYPE_CHECKING:
    from mijax.methods.own_model_checks import Traced

BASES = {method.name: method for method in BUILT_IN if not (method.model.solve or isinstance(method, ImageNetMethod))}
PROBE_TOLERANCE = 1e-3  # Other devices and libraries round differently, by far less than this share of a logit.


def register_model(
    name: str,
    model: Callable[..., Any],
    *,
    like: str = "tfoc",
    sfreq: float | Literal["recorded"] | None = None,
    features: Callable[..., Any] | None = None,
    loss: Callable[..., Any] | None = None,
) -> None:
    """Makes `name` a method that studies can train, on the features and with the defaults of the method `like`.

    `model(shape, classes, rngs)` gives an `nnx.Module` from features (batch, *shape) to logits (batch, class). Its
    further keyword arguments are its options, which `Study(model=…)` and `--model` sweep.
    A checkpoint stores its weights but not its code, so register it again before loading one.

    Args:
        sfreq: The rate of the segments that `features` gets, or of the waveforms if `like` reads those.
        features: A pure JAX function in place of those of `like`. It takes unfiltered µV (trial, channel, sample), and
            their rate if it has an argument `sfreq`. It gives an array (trial, …).
        loss: A pure JAX function in place of the cross-entropy in training. It takes logits (trial, class) and each
            trial's class as a number, and gives each trial's loss or their mean.
    """
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", name) or any(name == method.name for method in BUILT_IN):
        raise InputError(f"{name!r} cannot name a model. Use lower-case letters, digits and -, and no built-in name.")
    if like not in BASES:
        raise unknown("method to take features from", like, BASES)
    for keyword, function in (("features", features), ("loss", loss)):
        if function is not None and not callable(function):
            raise InputError(f"{keyword} is {function!r}, and must be a function.")
    own = OwnFeatures(name, features, _rate(sfreq)) if features else None
    base = BASES[like] if sfreq is None or own else _at_rate(BASES[like], sfreq)
    ignored = ("precision", *(FEATURE_SETTINGS if own else ()))

    def describe(cell: Cell, recorded: float) -> str:
        filtered = f", band-passed to {format_range(cell.band)} Hz" if cell.band else ""
        inputs = f"the features of mijax's method {like}"
        if own:
            inputs = f"features of our own, computed from the unfiltered segments at {own.rate or recorded:g} Hz"
        elif base.features.time_axis == 1:
            in_a_minute = base.features.axes(cell.changed(segment=(0, 60)), recorded, ["any"])["time"]
            inputs = f"waveforms at {len(in_a_minute) / 60:g} Hz"
        return f"For {name}, a Flax model of our own was trained on {inputs}{filtered}." + (
            " A loss of our own stood for the cross-entropy in training, but not in validation." if loss else ""
        )

    METHODS[name] = RegisteredMethod(
        name=name,
        paper="Your own",
        defaults={setting: value for setting, value in base.defaults.items() if setting not in ignored},
        features=own.features if own else base.features,
        model=dataclasses.replace(_own_model(model), loss=loss),
        describe=describe,
        training_steps=base.training_steps,
        revision=base.revision,
        like=like,
        own_features=own,
        source=os.path.abspath(inspect.stack(0)[1].filename),
    )


def _rate(sfreq: float | str | None) -> float | None:
    rule = number(lambda x: 10 <= x <= 20_000, 'from 10 to 20,000 Hz, or "recorded"')
    return None if sfreq in (None, "recorded") else rule(sfreq, "sfreq")


def _at_rate(base: Method, sfreq: float | str) -> Method:
    if base.features.time_axis != 1:
        raise InputError(f'sfreq is the rate of waveforms, and {base.name} reads none. Give like="shallow" with it.')
    rate, (low, high) = _rate(sfreq), base.defaults["band"]

    def band(trials: Any) -> tuple[float, float]:
        return low, min(high, 0.45 * min(trials.sfreq, rate or trials.sfreq))

    return dataclasses.replace(base, features=waveforms(rate), defaults={**base.defaults, "band": band})


@dataclass(frozen=True, eq=False, kw_only=True)
class RegisteredMethod(Method):
    """Its code may change at any time, so it is known by what it computes and not by its name.

    `source` is the file that registered it. `traced` and `probes` spare one study's jobs the work of tracing and
    compiling the same model again.
    """

    like: str
    source: str
    own_features: OwnFeatures | None = None
    traced: dict[tuple[str, tuple[int, ...]], "Traced"] = field(default_factory=dict)
    probes: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"probes": {}}

    def repeated_by(self, command: str) -> str:
        if not os.path.isfile(self.source):
            return f"# First register the model {self.name}, as the session that ran this study did.\n{command}"
        stated = os.environ.get("MIJAX_MODELS")
        if command.startswith("mijax "):
            return f"MIJAX_MODELS={shlex.quote(os.path.abspath(given_path(stated or self.source)))} {command}"
        named = f"# First register the model {self.name}, as {self.source!r} does.\n{command}"
        return command if command.startswith("MIJAX_MODELS=") else named

    def for_study(self, study: Any, choices: Any) -> tuple[Method, Any]:
        own = self.own_features and dataclasses.replace(self.own_features, traced={})
        features = own.features if own else self.features
        return dataclasses.replace(self, features=features, own_features=own, traced={}, probes={}), choices

    def feature_key(self, cell: Cell, problem: Problem) -> str:
        """It may come back under its name with other features, which its description tells apart."""
        known_by = self.like, self.describe(cell, problem.sfreq), self._features_digest(cell, problem)
        return key_of([super().feature_key(cell, problem), *known_by])

    def _features_digest(self, cell: Cell, problem: Problem) -> str | None:
        own = self.own_features
        return own.shape_and_digest(cell, problem.sfreq, problem.channels)[1] if own else None

    def design(self, cell: Cell, problem: Problem, rows: int) -> Design:
        from mijax.methods.own_model_checks import require_sound, traced_facts
        from mijax.methods.own_part_checks import loss_digest, require_sound_features

        design = super().design(cell, problem, rows)
        architecture, shape = design.architecture, design.table.input_shape
        if (key := (key_of(cell.model), shape)) not in self.traced:
            if self.own_features and not self.traced:
                segment = len(problem.channels), cell.samples(problem.sfreq)
                require_sound_features(self.name, self.own_features.of_segments(cell, problem.sfreq), segment)
            checked = any(options == key[0] for options, _ in self.traced)
            self.traced[key] = traced_facts(self.name, self.like, architecture.build, shape, problem.classes)
            weights = self.traced[key].parameters
            require_memory(PARAMETER_BYTES * weights, f"The {weights:,} weights of {self.name}", "Make it smaller.")
            if not checked:  # This compiles the model, so one shape of input stands for all.
                require_sound(self.name, architecture.build, shape, problem.classes)
        facts, values = self.traced[key], math.prod(shape)
        loss = loss_digest(self.name, self.model.loss, problem.classes) if self.model.loss else None
        digests = {"model": facts.digest, "features": self._features_digest(cell, problem), "loss": loss}
        identity = f"{architecture.identity} {facts.digest} {loss}"
        architecture = dataclasses.replace(architecture, identity=identity, kernels=facts.kernels, advice=facts.advice)
        on_device = facts.accelerator_bytes
        size = Size(facts.multiplications + 25 * values, facts.parameters, 1000 * values, accelerator_bytes=on_device)
        return Design(architecture, design.table, size, {part: x for part, x in digests.items() if x})

    def fingerprint(self, cell: Cell, problem: Problem, weights: Weights) -> dict[str, Any]:
        """The trained model's logits for fixed inputs. Unlike a digest of its trace, they outlast an upgrade of JAX."""
        from mijax.methods.own_model_checks import probe

        shape = self.features.shape(cell, problem)
        if (key := key_of([cell.model, shape])) not in self.probes:
            self.probes[key] = probe(self.model.builder(cell), shape, problem.classes)
        found = {"logits": self.probes[key](weights).ravel().tolist()} | self._probed_features(cell, problem)
        return {"like": self.like} | {part: [x if math.isfinite(x) else None for x in xs] for part, xs in found.items()}

    def _probed_features(self, cell: Cell, problem: Problem) -> dict[str, list[float]]:
        from mijax.methods.own_part_checks import feature_probe

        if not self.own_features:
            return {}
        if (key := self.feature_key(cell, problem)) not in self.probes:
            segment = len(problem.channels), cell.samples(problem.sfreq)
            self.probes[key] = feature_probe(self.own_features.of_segments(cell, problem.sfreq), segment)
        return {"features": self.probes[key]}

    def recognises(self, stored: Mapping[str, Any], cell: Cell, problem: Problem, weights: Weights) -> bool:
        found = dataclasses.replace(self, probes={}).fingerprint(cell, problem, weights)
        parts = (_agree(stored.get(part, ()), found.get(part, ())) for part in ("logits", "features"))
        return stored.get("like") == self.like and all(parts)


def _agree(stored: Any, found: Any) -> bool:
    then, now = np.array(stored, float), np.array(found, float)
    tolerance = PROBE_TOLERANCE * np.nanmax([*np.abs(then), 0.1])
    return then.shape == now.shape and np.allclose(now, then, rtol=0, atol=tolerance, equal_nan=True)


def _own_model(model: Callable[..., Any]) -> Model:
    parameters = _parameters(model)
    named_rngs = any(p.name == "rngs" and p.kind is not p.POSITIONAL_ONLY for p in parameters[2:])
    keywords = [p for p in parameters[2 if named_rngs else 3 :] if p.name != "rngs"]
    options = {p.name: option for p in keywords if (option := _option(p))}

    def build(shape: tuple[int, ...], classes: int, rngs: Any, **values: Any) -> Any:
        changed = {name: value for name, value in values.items() if value != options[name].default}
        return model(shape, classes, rngs=rngs, **changed) if named_rngs else model(shape, classes, rngs, **changed)

    # Training goes by what the model's trace shows. Predicting makes no trace, and these suit any model.
    return Model(build, options, kernels=Kernels.NATIVE | Kernels.WAVEFORM_LAYERS | Kernels.FLAX_LAYERS)


def _parameters(model: Callable[..., Any]) -> list[inspect.Parameter]:
    def constructor(function: Any) -> Any:
        """Flax's metaclass hides the signature of a module's class, so its `__init__` is asked."""
        if isinstance(function, functools.partial):
            return functools.partial(constructor(function.func), *function.args, **function.keywords)
        return functools.partial(function.__init__, None) if inspect.isclass(function) else function

    try:
        return list(inspect.signature(constructor(model)).parameters.values())
    except (TypeError, ValueError):
        return []


def _option(parameter: inspect.Parameter) -> Option | None:
    """None for an argument that a table could not hold, such as an activation function."""
    if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
        return None
    try:
        default = REQUIRED if parameter.default is parameter.empty else plain_value(parameter.default)
    except TypeError:
        return None
    return Option(default, _rule_like(default))


def _rule_like(default: Any) -> Rule:
    """A default shows what kind of value is meant. A whole number may still stand for a fraction, as in dropout=0."""
    if isinstance(default, bool):
        return flag
    if not isinstance(default, int | float):
        return lambda value, name: value

    def rule(value: Any, name: str) -> Any:
        if value is None or isinstance(value, tuple):
            return value
        found = number(lambda x: True, f"a number, like its default of {default}")(value, name)
        return int(found) if isinstance(default, int) and found.is_integer() else found

    return rule
