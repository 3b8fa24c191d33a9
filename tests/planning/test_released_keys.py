"""A job that a released mijax trained keeps its key, so nobody trains it again."""

import json
from pathlib import Path

import pytest
import released_keys

from mijax.methods import METHODS
from mijax.planning.plan import make_plan

RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("keys-*.json"))}
# These releases fine-tuned with moving averages for batch statistics, so those results must not be reused.
LEARNT_OTHERWISE = {("keys-b94a9d6", "stft-xception"), ("keys-c2829d9", "stft-xception")}


@pytest.mark.parametrize("study", released_keys.STUDIES)
def test_jobs_keep_their_released_keys(study, monkeypatch):
    records = {name: record for name, record in RECORDS.items() if study in record["keys"]}
    if study.startswith("registered"):
        monkeypatch.setitem(METHODS, released_keys.STUDIES[study]["methods"][0], None)
        if any(record["libraries"] != released_keys.libraries() for record in records.values()):
            pytest.skip("the keys were recorded with other versions of JAX and Flax")
    keys = released_keys.keys(make_plan, study)
    assert records
    for name, released in ((name, record["keys"][study]) for name, record in records.items()):
        assert not set(released) & set(keys) if (name, study) in LEARNT_OTHERWISE else released == keys
