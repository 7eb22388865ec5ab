import gc
import os
from tempfile import TemporaryDirectory

import jax
import pytest
import scipy.linalg  # noqa: F401 (its own BLAS must be loaded before it can be limited)
import threadpoolctl
from hypothesis import settings

from memory_maps import make_room_for_programs

jax.config.update("jax_enable_x64", True)
# Tracing is much of the suite's time, and these two make it a fifth quicker.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)

threadpoolctl.threadpool_limits(1)  # the references are small, and idle threads spin

# No deadline: the first example pays for compilation.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
pytest.register_assert_rewrite("checks", "reference")

HAS_TWO_GENERATORS = jax.__version_info__ < (0, 11)


def pytest_addoption(parser):
    parser.addoption(
        "--optimized",
        action="store_true",
        help="compile every test with XLA's default code generation, which takes longer",
    )
    parser.addoption(
        "--store", help="a folder of compiled programs to share with other runs, and to keep"
    )


def pytest_configure(config):
    # The workers of one run, and the processes that tests start, share one folder of programs.
    if not hasattr(config, "workerinput"):
        folder = TemporaryDirectory(prefix="sasvi-jax-programs-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["SASVI_JAX_CACHE_DIR"] = config.getoption("--store") or folder.name
    # JAX's own cache there keeps what a test compiles under its own `jit` or `grad`.
    jax.config.update("jax_compilation_cache_dir", f"{os.environ['SASVI_JAX_CACHE_DIR']}/jit")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # Compiling is most of the suite's time, and XLA's older code generator takes half as long.
    if not config.getoption("--optimized") and HAS_TWO_GENERATORS:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation(request):
    """Small problems run in no time, so only a marked file gets the code that users get."""
    is_marked = request.node.get_closest_marker("optimized")
    is_optimized = request.config.getoption("--optimized") or is_marked
    jax.config.update("jax_disable_most_optimizations", not is_optimized)
    with pytest.MonkeyPatch.context() as patch:
        # For the processes that tests start.
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not is_optimized))
        if is_marked:
            jax.clear_caches()
        if is_marked and HAS_TWO_GENERATORS:
            _restore_default_generator(patch)
        yield
    jax.config.update("jax_disable_most_optimizations", False)


def _restore_default_generator(patch):
    """XLA reads its flags once, and JAX has no public way to set an option for every program."""
    from jax._src import compiler

    original = compiler.get_compile_options

    def options(*, env_options_overrides, **rest):
        overrides = {"xla_cpu_use_fusion_emitters": True} | (env_options_overrides or {})
        return original(env_options_overrides=overrides, **rest)

    patch.setattr(compiler, "get_compile_options", options)


@pytest.fixture(autouse=True, scope="module")
def _room_for_more_programs():
    make_room_for_programs()


@pytest.fixture
def compilations():
    """A list that grows by one entry whenever XLA compiles a program."""
    seconds = []

    def record(event, duration, **_):
        if event.endswith("/backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda x: x + 1)(0)
    assert seconds, "JAX no longer reports compilations under this name"
    seconds.clear()
    yield seconds
    jax.monitoring.unregister_event_duration_listener(record)
