import os

# Two of xdist's workers already fill the cores, where idle threads of BLAS and XLA would spin. The libraries read
# this when they are imported.
os.environ |= dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The tests' programs take far longer to compile than to run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true")
# No test may find, or be found by, an amplifier on the network.
os.environ["LSLAPICFG"] = os.path.join(os.path.dirname(__file__), "support", "lsl.cfg")

import gc
from pathlib import Path

import jax
import pytest
import submitit  # noqa: F401  # Imported later, it would close the logging handlers that write to pytest's capture.
from file_server import server  # noqa: F401
from studies import SMALL, train_in_workers

import mijax

# Set here and not in the environment, which worker processes would inherit.
jax.config.update("jax_num_cpu_devices", 8)


def pytest_collection_finish():
    """Tracing makes millions of small objects, and each full collection would walk through all the libraries."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Compiled programs are shared by all tests, also across xdist's workers, but not with the user."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MIJAX_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"))
        yield


@pytest.fixture
def quick_compiling():
    """For tests of small arrays, which take longer to compile than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MIJAX_TEST_DATA")
    if not folder:
        pytest.skip("MIJAX_TEST_DATA does not name a folder of real recordings")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def trials():
    return mijax.simulate(subjects=3, sessions=2, trials=30)


@pytest.fixture(scope="session")
def trials_file(trials, tmp_path_factory):
    from mijax.reading.formats.npz import export

    path = tmp_path_factory.mktemp("data") / "trials.npz"
    export(trials, path)
    return path


@pytest.fixture(scope="session")
def finished(trials, tmp_path_factory):
    """An unbroken run of the small study. Tests must not change it."""
    return train_in_workers(SMALL, trials, tmp_path_factory.mktemp("finished"), devices=2)
