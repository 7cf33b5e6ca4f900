import gc
import os
import tempfile

import jax
import pytest
from hypothesis import settings

from benchmarks.common import compile_sooner

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time. Its workers and subprocesses share one cache, new for each run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("SSEM_TEST_CACHE", folder.name)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # The programs are small, and optimising them takes far longer than running them.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    compile_sooner()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000, 50, 1000)  # tracing makes millions of objects, and few cycles


def pytest_sessionfinish():
    gc.freeze()  # pytest's last collections take so long that a worker is interrupted


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on every test's name, and the bytes of an archive or a workbook hold the time of day."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers finish together."""
    longest = [
        "test_manual.py",
        "test_programs.py",
        "agents/test_answers.py",
        "agents/test_default.py",
        "agents/test_variants.py",
        "test_gradients.py",
        "test_sweep.py",
    ]
    items.sort(key=lambda item: [*(item.path.match(name) for name in longest), True].index(True))


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def optimised():
    """The optimisation that users get, for programs that take longer to run than to compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
