"""One point of a study's grid. Its fields follow from the swept settings of `Study`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mijax.features.geometry import hop_length
from mijax.ranges import format_range
from mijax.settings.study import SWEEPS
from mijax.settings.sweeps import Affects
from mijax.trials.preparation import Preparation

if TYPE_CHECKING:
    _Fields = Any
else:
    _Fields = dataclasses.make_dataclass(
        "_Fields", [("method", str), *((sweep.column, Any, sweep.off) for sweep in SWEEPS.values())], frozen=True
    )


@dataclasses.dataclass(frozen=True)
class Cell(_Fields):
    """A `method`, and one value under each swept setting's column name. A setting that the method ignores is None."""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Cell":
        values: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
        return cls(**values)

    def changed(self, **settings: Any) -> "Cell":
        return dataclasses.replace(self, **settings)

    def columns(self) -> dict[str, Any]:
        """The settings as they appear in tables."""
        return {name: format_range(x) if isinstance(x, tuple) else x for name, x in dataclasses.asdict(self).items()}

    def stated(self) -> dict[str, Any]:
        """The settings that are neither ignored nor switched off. A new one thus leaves earlier jobs' keys alone."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if getattr(self, f.name) != f.default}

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
