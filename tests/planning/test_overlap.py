"""Within a subject, no sample of a test trial may be in a training trial. The samples themselves are the oracle."""

import mne
import numpy as np
import pytest

import mijax
from mijax.planning.plan import make_plan
from mijax.reading.formats.npz import export

SFREQ = 100


def flashes(rng, first):
    """A recording whose every sample holds its own number, and cues at uneven short intervals."""
    starts = 50 + np.cumsum(rng.integers(10, 45, 160))
    ramp = first + np.arange(starts[-1] + 200.0)
    raw = mne.io.RawArray(np.stack([ramp, -ramp]) * 1e-6, mne.create_info(["Cz", "Pz"], SFREQ, "eeg"), verbose="error")
    names = np.where(rng.permutation(160) < 30, "Target", "NonTarget")
    return raw.set_annotations(mne.Annotations(starts / SFREQ, 0, names))


def samples(trials, rows, segment):
    start, stop = (round((x - trials.tmin) * SFREQ) for x in segment)
    return set(trials.signals[rows, 0, start:stop].round().ravel())


@pytest.fixture(params=["recordings", "export", "epochs"])
def overlapping(request, tmp_path):
    rng = np.random.default_rng(0)
    if request.param == "epochs":
        raw = flashes(rng, 0)
        epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), 0, 0.8, baseline=None, verbose="error")
        return mijax.Trials.from_epochs(epochs, "01", channels="all")
    (tmp_path / "data").mkdir()
    for run in (1, 2):
        flashes(rng, 10_000 * run).save(tmp_path / "data" / f"sub-01_ses-1_run-{run}_eeg.fif", fmt="double")
    trials = mijax.load(tmp_path / "data", paradigm="p300")
    export(trials, tmp_path / "trials.npz")
    return trials if request.param == "recordings" else mijax.load(tmp_path / "trials.npz")


@pytest.mark.parametrize("protocol", ["within-kfold", "within-holdout"])
def test_training_trials_share_no_sample_with_test_trials_and_no_others_are_lost(overlapping, protocol):
    study = mijax.Study(methods=["waveform-lda"], segments=["0-0.8", "0.2-0.5"], protocol=protocol, folds=5)
    jobs, everyone = make_plan(study, overlapping).jobs, np.arange(len(overlapping))
    for job in jobs:
        tested = samples(overlapping, job.fold.test, job.cell.segment)
        clear = [row for row in everyone if not tested & samples(overlapping, [row], job.cell.segment)]
        assert job.fold.pooled.tolist() == clear and len(everyone) - len(job.fold.test) > len(clear) > 0.6 * len(
            everyone
        )
        assert len(set(overlapping.labels[job.fold.test])) == 2
    if protocol == "within-kfold":
        assert sorted(np.concatenate([job.fold.test for job in jobs[:5]])) == everyone.tolist()


@pytest.mark.parametrize("step", [1, 100])
def test_epochs_made_from_an_array_do_not_pass_for_overlapping(trials, step):
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    events = np.column_stack([step * np.arange(len(trials)), np.zeros(len(trials), int), 1 + (trials.labels == "left")])
    epochs = mne.EpochsArray(trials.signals * 1e-6, info, events, event_id={"right": 1, "left": 2}, verbose="error")
    fold = make_plan(mijax.Study(protocol="within-kfold"), mijax.Trials.from_epochs(epochs, "01")).jobs[0].fold
    assert len(fold.pooled) + len(fold.test) == len(trials)
