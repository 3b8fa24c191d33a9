"""Lost samples are found in the time stamps, and none are invented."""

import numpy as np
import pytest

from mijax.live.stamps import Stamps


def losses(times, seed, sfreq=250):
    stamps, cuts = Stamps(sfreq), np.unique([0, *np.random.default_rng(seed).integers(0, len(times), 400)])
    parts = zip(cuts, np.split(times, cuts[1:]), strict=True)
    return {start + place: count for start, part in parts for place, count in stamps.losses(part).items()}, stamps


@pytest.mark.parametrize("seed", range(4))
def test_exact_stamps_show_each_lost_sample(seed):
    kept = np.r_[0:100, 101:900, 903:2000, 2500:5000]
    assert losses(9e4 + kept / 250.2, seed)[0] == {100: 1, 899: 3, 1996: 500}


@pytest.mark.parametrize("seed", range(4))
def test_stamps_of_arrival_show_a_long_loss_and_no_other(seed):
    """Packets of eight samples are stamped when they arrive, up to 30 ms late."""
    times = np.arange(8000) / 250 + np.repeat(np.random.default_rng(seed).uniform(0, 0.03, 1000), 8)
    assert losses(times, seed)[0] == {}
    assert losses(np.delete(times, np.s_[4000:4200]), seed)[0] == {4000: pytest.approx(200, abs=8)}


def test_a_wrongly_stated_rate_shows():
    assert losses(np.arange(5000) / 251, 0)[1].other_rate() is None
    found, stamps = losses(np.arange(5000) / 200, 0)
    assert found == {} and stamps.other_rate() == pytest.approx(200)
