"""A job that a released mijax trained keeps its key, so nobody trains it again."""

import json
from pathlib import Path

import pytest
import released_keys

from mijax.methods import METHODS
from mijax.planning.plan import make_plan

RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("keys-*.json"))}
# The releases fine-tuned with moving averages for batch statistics, so those results must not be reused.
LEARN_OTHERWISE = {"stft-xception"}


@pytest.mark.parametrize("study", released_keys.STUDIES)
def test_jobs_keep_their_released_keys(study, monkeypatch):
    records = [record for record in RECORDS.values() if study in record["keys"]]
    if study.startswith("registered"):
        monkeypatch.setitem(METHODS, released_keys.STUDIES[study]["methods"][0], None)
        if any(record["libraries"] != released_keys.libraries() for record in records):
            pytest.skip("the keys were recorded with other versions of JAX and Flax")
    keys = released_keys.keys(make_plan, study)
    assert records
    for released in (record["keys"][study] for record in records):
        assert not set(released) & set(keys) if study in LEARN_OTHERWISE else released == keys
