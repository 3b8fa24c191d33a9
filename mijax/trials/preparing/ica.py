"""Takes out of a session the independent components that follow the eyes. MNE fits and judges them."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mijax.keys import key_of
from mijax.trials.names import BESIDE_THE_EYES, members
from mijax.trials.preparing.spatial import too_few
from mijax.trials.preparing.steps import Shared, State, Step, mixed

FEWEST_CHANNELS, MOST_COMPONENTS, MOST_ITERATIONS = 4, 20, 200
SAMPLES_PER_WEIGHT = 20  # With fewer samples for each entry of the unmixing matrix, fewer components are fitted.
EYE_BAND = (1.0, 10.0)  # The fit sees all above the lower edge, and components are compared with the eyes within both.
LEAST_CORRELATION = 0.5
EMPTY = 1e-8  # A direction with this share of the largest power holds only the rounding of floats.
# For blinks and for glances to the side, the first of these sums whose channels were recorded stands for the eyes.
BLINKS = ({"Fp1": 1, "Fp2": 1}, {"Fpz": 1}, {"AF7": 1, "AF8": 1}, {"F7": 1, "F8": 1})
GLANCES = tuple({f"{row}{n}": 1, f"{row}{n + 1}": -1} for row, n in (("F", 9), ("F", 7), ("AF", 7), ("Fp", 1)))
NONE_FOUND = "ICA found no component that follows the eyes, and removed nothing."


@functools.lru_cache(1024)
def _remembered(name: str) -> list[np.ndarray]:
    """Holds the matrix of that name once this process has it, so that no session is fitted twice."""
    return []


@dataclass(frozen=True)
class Ica(Step):
    """With `eog` the eyes are read from the EOG channels, and otherwise from the electrodes beside them."""

    name, title = "ica", "ICA"
    fewest_trials, fits_once, optional = 10, True, True
    channels: tuple[str, ...]
    sfreq: float
    eog: bool
    shared: Shared = field(default=lambda name, compute: compute(), compare=False, repr=False)

    @property
    def reads_eog(self) -> bool:
        return self.eog

    def sharing(self, shared: Shared) -> "Ica":
        return dataclasses.replace(self, shared=shared)

    def fault(self, used: Sequence[str]) -> str:
        blind = "it cannot tell which components follow the eyes without EOG, or channels such as Fp1, Fp2, F7, F8."
        return too_few(FEWEST_CHANNELS, self.channels) or ("" if self.eog or len(self._eye_leads()) else blind)

    def fit(self, segments: np.ndarray, earlier: State | None = None) -> State:
        name = f"ica-{key_of([self, segments.shape, key_of(segments.tobytes())])}"
        if not (known := _remembered(name)):
            known.append(self.shared(name, lambda: self._cleaning(segments)))
        unchanged = np.array_equal(known[0], np.eye(len(self.channels)))
        return State({"cleaning": known[0]}, trials=len(segments), warnings=(NONE_FOUND,) * unchanged)

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        return mixed(state.arrays["cleaning"], segments)

    def _eye_leads(self) -> np.ndarray:
        """A matrix (lead, channel) that takes the EEG to what stands for the EOG."""
        present = set(self.channels)
        sums = [found for kind in (BLINKS, GLANCES) for found in [x for x in kind if x.keys() <= present][:1]]
        sums = sums or [{name: 1} for name in members(self.channels, BESIDE_THE_EYES)]
        return np.array([[weights.get(name, 0) for name in self.channels] for weights in sums], np.float32)

    def _cleaning(self, segments: np.ndarray) -> np.ndarray:
        import mne

        count = len(self.channels)
        eeg, identity = segments[:, :count], np.eye(count, dtype=np.float32)
        eyes = segments[:, count:] if self.eog else self._eye_leads() @ eeg
        eyes, samples = eyes[:, eyes.any((0, 2))], eeg.shape[0] * eeg.shape[2]
        powers = np.linalg.eigvalsh(np.tensordot(eeg.astype(np.float64), eeg, ((0, 2), (0, 2))))
        components = min(
            (powers > EMPTY * powers[-1]).sum(), math.isqrt(samples // SAMPLES_PER_WEIGHT), MOST_COMPONENTS
        )
        if components < 2 or not eyes.size:
            return identity
        # Components of the size of the noise never converge, and nothing is done with them.
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            info = mne.create_info(count + eyes.shape[1], self.sfreq, ["eeg"] * count + ["eog"] * eyes.shape[1])
            epochs = mne.EpochsArray(np.concatenate([eeg, eyes], 1, dtype=np.float64), info)
            epochs.filter(EYE_BAND[0], None, picks="all", method="iir")
            ica = mne.preprocessing.ICA(int(components), random_state=0, max_iter=MOST_ITERATIONS).fit(epochs)
            epochs.filter(None, EYE_BAND[1], picks="all", method="iir")
            ocular, _ = ica.find_bads_eog(
                epochs, threshold=LEAST_CORRELATION, measure="correlation", l_freq=None, h_freq=None
            )
        # They come with the closest first. At least half stay, or a few frontal channels would be emptied.
        if not (ocular := ocular[: components // 2]):
            return identity
        unmixing = ica.unmixing_matrix_ @ ica.pca_components_[:components]
        return (identity - ica.get_components()[:, ocular] @ unmixing[ocular]).astype(np.float32)
