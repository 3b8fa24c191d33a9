"""One job, planned from an estimator's parameters and trained in the caller's process."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from mijax.decoding.checkpoint import warn
from mijax.engine.autotune import Tuner
from mijax.engine.backend import start_backend
from mijax.engine.blueprint import Layout
from mijax.engine.monitor import Monitor
from mijax.errors import InputError, RunError
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.methods.recipe import Method
from mijax.planning.grid import unread_warning
from mijax.planning.jobs import Job
from mijax.planning.plan import final_job
from mijax.planning.units import accelerator_seconds
from mijax.ranges import Range
from mijax.running.hardware import Hardware, native_parts, settle_conv, slow_model_notes
from mijax.settings.compute import Compute
from mijax.settings.study import SWEEPS, Study
from mijax.storage.records import Record, job_record
from mijax.text import say
from mijax.training.fit import fit
from mijax.trials.teachers import Teachers, teachers_of
from mijax.trials.trials import Trials, segment_slice

SIZES_PER_DOUBLING = 4


@dataclass(frozen=True)
class Trained:
    """`model_key` finds the model's compiled programs in the cache, and `conv` is the lowering that trained it."""

    fitted: Fitted
    record: Record
    model_key: str
    conv: str
    teachers: Teachers

    def programs(self) -> Programs:
        """They suit this machine, which need not be the one that trained the model."""
        return Programs(self.fitted, self.conv == "native", self.model_key)


class _Warning(Monitor):
    def notice(self, text: str) -> None:
        warn([text.removeprefix("Warning: ")])


def trained(method: Method, trials: Trials, parameters: Mapping[str, Any]) -> Trained:
    start_backend()
    job, grid = final_job(_study(method, trials, parameters), trials, method)
    hardware = Hardware("cores" if jax.default_backend() == "cpu" else jax.default_backend(), 1)
    notes = [*(unread_warning(name, [method.name]) for name in grid.unread()), *grid.notes]
    conv = settle_conv(Compute(conv=parameters["conv"]).conv, hardware, native_parts([job]), _say_once)
    for note in [*notes, *slow_model_notes([job], hardware)]:
        warnings.warn(in_python(note), stacklevel=3)
    job.method.fetch()
    job = _with_usual_sizes(job)
    layout = Layout(conv=conv or "winograd")
    if not hardware.on_cpu:
        layout = Tuner(1, conv).layout(job.blueprint, 1, seconds=accelerator_seconds([job]))
    (outcome,) = fit(trials, [job], layout, _Warning())
    if outcome.probabilities is None:
        raise RunError("The training failed, with a loss that is not finite. Try a lower learning_rate.")
    record, teachers = (
        job_record(trials, trials.digest(), outcome),
        teachers_of(trials, job.problem.channels, job.cell.segment),
    )
    return Trained(outcome.fitted, record, job.model_key, layout.conv, teachers)


@functools.cache
def _say_once(text: str) -> None:
    say(in_python(text))


def in_python(message: str) -> str:
    """Spells the flags in a message as the estimator's parameters."""
    names = {name: sweep.column for name, sweep in SWEEPS.items()} | {"channel_names": "channels", "seeds": "seed"}
    names |= {name: name for name in ("channels", "events", "model", "sfreq", "conv", "recipe")}
    for name in sorted(names, key=len, reverse=True):
        message = message.replace(f"--{name.replace('_', '-')}", f"`{names[name]}`")
    return message


def _study(method: Method, trials: Trials, parameters: Mapping[str, Any]) -> Study:
    """The study whose final model the estimator is."""
    if not isinstance(options := parameters["model"] or {}, Mapping):
        raise InputError(f"model is {options!r}, and must be a dict of options, such as {{'dropout': 0.25}}.")
    stated = {name: parameters[x.column] for name, x in SWEEPS.items() if parameters.get(x.column) is not None}
    stated.setdefault("segments", _usual_segment(method, trials))
    # A pair such as (0, 4) is one value here, where a study would sweep its two numbers.
    lists = {field.name for field in dataclasses.fields(Study) if str(field.type).startswith("tuple")} - {"stimuli"}
    settings: dict[str, Any] = {name: [x] if name in lists else x for name, x in stated.items()}
    settings["model"] = {name: [x] for name, x in options.items()}
    return Study(seeds=(parameters["seed"],), final_model=True, recipe=parameters["recipe"], **settings)


def _usual_segment(method: Method, trials: Trials) -> Range:
    """The method's own if the trials hold it, and otherwise all that they hold after the cue."""
    usual, (start, end) = method.defaults["segment"], trials.span
    usual = usual(trials) if callable(usual) else usual
    try:
        segment_slice(usual, trials.sfreq, trials.tmin, trials.signals.shape[2])
    except InputError:
        return max(start, 0.0) if end > 0 else start, end
    return usual


def _with_usual_sizes(job: Job) -> Job:
    """Folds differ by a few trials. With their sizes rounded up, they share compiled programs and learn the same."""

    def rounded(size: int) -> int:
        unit = max(2 ** (size.bit_length() - 1) // SIZES_PER_DOUBLING, 1)
        return -(-size // unit) * unit

    table = dataclasses.replace(job.blueprint.table, rows=rounded(job.blueprint.table.rows))
    blueprint = dataclasses.replace(job.blueprint, table=table, epoch_steps=rounded(job.blueprint.epoch_steps))
    return dataclasses.replace(job, blueprint=blueprint)
