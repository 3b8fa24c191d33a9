"""The size limit of the cache."""

import os

import pytest

from mijax import cache
from mijax.errors import InputError


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    def use(name, size=400):
        with cache.entry(path := tmp_path / f"{name}.xla"):
            path.exists() or path.write_bytes(bytes(size))
        return path

    monkeypatch.setenv("MIJAX_CACHE_GB", "1e-6")
    for age, name in enumerate("ab"):
        os.utime(use(name), (age, age))
    use("a")
    use("c")
    assert {path.stem for path in tmp_path.iterdir()} == {"a", "c"}
    use("large", 5000)
    assert {path.stem for path in tmp_path.iterdir()} == {"large"}
    monkeypatch.setenv("MIJAX_CACHE_GB", "lots")
    with pytest.raises(InputError, match="MIJAX_CACHE_GB"):
        use("d")
