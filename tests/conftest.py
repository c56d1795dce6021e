import logging
import os
import shutil
import sys
import tempfile
from pathlib import Path

from jaxtyping import install_import_hook

# The tests compile hundreds of programs and run each on little data. XLA_FLAGS= restores LLVM's
# optimisations; XLA's own passes run either way.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)

# Shapes are checked where only arrays arrive. The public functions also take lists, and must
# answer wrong shapes with their own messages.
install_import_hook(
    [
        f"spp_jax.ops.{name}"
        for name in ("maxima", "range_tables", "cpu.convolution", "cpu.pooling")
    ],
    "beartype.beartype",
)

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

from spp_jax.cli.main import main  # noqa: E402
from spp_jax.progress import log, warn_once  # noqa: E402
from tests import network  # noqa: E402

network.silence_telemetry()
sys.addaudithook(FENCE := network.Fence())

jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """One compilation cache for the workers and for the processes that tests start."""
    if not hasattr(config, "workerinput") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    FENCE.is_open = "hub" in item.fixturenames


@pytest.fixture(autouse=True)
def _no_other_network():
    yield
    refused, FENCE.refused = FENCE.refused, []
    assert not refused, "only a test with the `hub` fixture may leave this machine"


@pytest.fixture(scope="session")
def hub():
    """Lets a test reach the Hugging Face Hub, or makes do with its cache.

    Call it with the repositories that the test reads, to skip if the cache alone lacks one.
    """
    cached = None if network.hub_is_reachable() else network.cached_repositories()

    def require(*repositories):
        if cached is not None and not (cached and cached.issuperset(repositories)):
            network.absent("the Hugging Face Hub is out of reach, and its cache lacks the weights")

    require()
    return require


@pytest.fixture(scope="session")
def chromium():
    """The browser's path, for Playwright's `executable_path`."""
    found = shutil.which("chromium") or shutil.which("chromium-browser")
    return found or network.absent("there is no chromium on the PATH")


@pytest.fixture(autouse=True, scope="session")
def _session_cache(tmp_path_factory):
    os.environ["SPP_JAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def _fresh_log():
    warn_once.cache_clear()
    log.handlers.clear()
    log.propagate = True
    log.setLevel(logging.INFO)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(
        os.environ.get("SPP_JAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
    )
    if not folder.is_dir():
        pytest.skip(f"there is no real data in {folder}")
    return folder


@pytest.fixture
def spp(capsys):
    """Runs a command in this process, and gives its status, stdout and stderr."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def compilations():
    """The names of the functions that are lowered while a test runs."""
    names = []

    def note(event, _seconds, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)
