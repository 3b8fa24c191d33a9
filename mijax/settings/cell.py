"""One point of a study's grid. Its fields follow from the swept settings of `Study`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mijax.errors import InputError
from mijax.features.geometry import hop_length
from mijax.ranges import format_range
from mijax.settings.model_options import plain_value
from mijax.settings.study import SWEEPS
from mijax.settings.sweeps import Affects
from mijax.trials.preparation import Preparation

OPTION_PREFIX = "model."
ADAMW_DECAY = 0.05
CROSS_DATASET = "cross-dataset"  # This is the protocol of a cell that is scored on other data than it was trained on.

if TYPE_CHECKING:
    _Fields = Any
else:
    _Fields = dataclasses.make_dataclass(
        "_Fields", [("method", str), *((sweep.column, Any, sweep.off) for sweep in SWEEPS.values())], frozen=True
    )


def usual_decay(optimizer: str) -> float:
    return ADAMW_DECAY if optimizer == "adamw" else 0.0


def _implied_by_earlier_releases(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The weight decay and the schedule of a cell that was stored before they were settings."""
    if not stored.get("optimizer") or "schedule" in stored:
        return {}
    # Only compact, and models that were registered like it, had neither a scaling nor a patience.
    like_compact = not (stored.get("scaling") or stored.get("patience"))
    return {"weight_decay": usual_decay(stored["optimizer"]), "schedule": "one-cycle" if like_compact else "constant"}


@dataclasses.dataclass(frozen=True)
class Cell(_Fields):
    """A `method`, and one value under each swept setting's column name. A setting that the method ignores is None.

    `model` holds a (name, value) pair for each of the model's options that the study states.
    """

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
        return cls(**values | _implied_by_earlier_releases(stored), model=options)

    def to_json(self) -> dict[str, Any]:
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
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(_Fields)}

    @property
    def keeps_last_epoch(self) -> bool:
        """A schedule ends at a rate near 0, so its last epoch is kept unless validation may stop the training."""
        return self.schedule not in (None, "constant") and not self.patience

    @property
    def augmentations(self) -> tuple[str, ...]:
        return () if self.augment == "none" else tuple(self.augment.split("+"))

    @property
    def parent(self) -> "Cell":
        """The cell whose models this one adapts, or scores on other data."""
        protocol = "loso" if self.protocol == CROSS_DATASET else self.protocol
        return self.changed(adapt="none", calibration=None, protocol=protocol)

    def key(self, affected: Affects) -> str:
        """Equal for cells of one method that can share what is `affected`."""
        return repr([getattr(self, sweep.column) for sweep in SWEEPS.values() if sweep.affects & affected])

    def feature_function(self) -> str:
        """Equal for cells whose feature function is the same."""
        return f"{self.method} {self.key(Affects.FEATURES)}"

    def preparation(self, sfreq: float) -> Preparation:
        return Preparation(self.segment, sfreq, self.eog == "regress", self.reject, self.align, self.mirror != "off")

    def spectrum(self) -> tuple[int, int]:
        """The window and the hop, in samples."""
        return self.window, hop_length(self.window, self.overlap)

    def samples(self, sfreq: float) -> int:
        return self.preparation(sfreq).samples
