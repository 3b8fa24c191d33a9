import dataclasses
import hashlib

import numpy as np
from lane_jobs import TINY

from mijax.engine.blueprint import Kernels
from mijax.keys import key_of


def test_a_key_is_the_digest_of_sorted_json():
    assert key_of({"b": (1, 2.0), "a": None}) == hashlib.sha256(b'{"a": null, "b": [1, 2.0]}').hexdigest()[:20]
    assert key_of([np.int64(1), np.arange(2)]) == key_of([1, [0, 1]]) != key_of([True, [0, 1]])


def test_values_have_equal_keys_exactly_if_they_are_equal():
    changes = ({"build": print}, {"advice": "?"}, {"kernels": Kernels.NATIVE}, {"identity": "other"})
    others = [dataclasses.replace(TINY, architecture=dataclasses.replace(TINY.architecture, **x)) for x in changes]
    assert [key_of(x) == key_of(TINY) for x in others] == [x == TINY for x in others] == [True, True, False, False]
