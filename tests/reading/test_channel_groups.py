import numpy as np
import pytest

import mijax


def test_groups_on_physionets_montage(real_data):
    def channels(*names):
        return mijax.load(real_data / "eegmmidb" / "S001" / "S001R04.edf", channels=names).channels

    assert set(channels("motor")) == {row + place for row in ("FC", "C", "CP") for place in "123456z"}
    assert channels("Occipital") == ("PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2")
    assert len(channels("frontal")) == 17 and len(channels("motor", "C3", "T7", "occipital")) == 30


def test_a_group_without_members_is_named_and_a_channel_may_bear_its_name(trials):
    assert trials.pick(["motor"]).channels == trials.channels
    with pytest.raises(mijax.InputError, match=r"no occipital channel.*It has C3, Cz, C4"):
        trials.pick(["occipital"])
    assert mijax.Trials(np.ones((1, 2, 9)), "a", "s", ["C3", "Motor"], 9).pick(["motor"]).channels == ("Motor",)
