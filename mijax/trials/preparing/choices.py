"""What `--prepare` names, as steps."""

from collections.abc import Sequence
from dataclasses import dataclass

from mijax.trials.names import channel_positions
from mijax.trials.preparing.ica import Ica
from mijax.trials.preparing.notch import Notch
from mijax.trials.preparing.spatial import Average, Interpolation, Laplacian
from mijax.trials.preparing.steps import Pick, Step


@dataclass(frozen=True)
class Montage:
    """What spatial steps read: all recorded EEG `channels`, and whether ICA has an EOG to go by."""

    channels: tuple[str, ...]
    eog: bool = False


def chosen_steps(
    names: Sequence[str], montage: Montage | None, used: Sequence[str], sfreq: float, samples: int, keeps_eog: bool
) -> list[Step]:
    """The named steps. With a `montage` they work on its channels, and the `used` ones are picked afterwards."""
    recorded, eog = (montage.channels, montage.eog) if montage else (tuple(used), False)
    known = Average(recorded), Laplacian(recorded), Interpolation(recorded), Ica(recorded, sfreq, eog)
    steps: list[Step] = list(map({step.name: step for step in (*known, Notch(sfreq, samples))}.__getitem__, names))
    if montage:
        steps.append(Pick(tuple(channel_positions(recorded, used, "The recording")), len(recorded), keeps_eog))
    return steps
