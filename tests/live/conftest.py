import uuid

import pytest
from amplifier import cued_recording, write_recording
from studies import LDA, checkpoint_of, train

import mijax


@pytest.fixture(scope="session")
def decoder(tmp_path_factory):
    out = train(LDA, mijax.simulate(3, 1, 30, interval=(0, 4), seed=1), tmp_path_factory.mktemp("decoder"), "sim01")
    return checkpoint_of(out, "bandpower-lda")


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    return write_recording(tmp_path_factory.mktemp("cued") / "cued_raw.fif", *cued_recording())


@pytest.fixture
def name():
    """Tests that run side by side must not find each other's streams."""
    return f"test-{uuid.uuid4().hex[:8]}"
