import gc
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import pytest
import scipy.linalg  # noqa: F401 (its own BLAS must be loaded before it can be limited)
import threadpoolctl
from hypothesis import settings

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


def pytest_configure(config):
    # The workers of one run share a folder of programs, which starts empty.
    if not hasattr(config, "workerinput"):
        folder = TemporaryDirectory(prefix="sasvi-jax-programs-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        # JAX's own cache, if it is asked for, also keeps the programs that an edit has left alone.
        uses_jax_cache = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        os.environ["SASVI_JAX_CACHE_DIR"] = "" if uses_jax_cache else folder.name
    # Compiling is most of the suite's time, and XLA's older code generator takes half as long.
    if not config.getoption("--optimized") and HAS_TWO_GENERATORS:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()
    if not config.getoption("--optimized"):
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation(request):
    """Small problems run in no time, so only a marked file gets the code that users get."""
    is_marked = request.node.get_closest_marker("optimized")
    is_optimized = request.config.getoption("--optimized") or is_marked
    jax.config.update("jax_disable_most_optimizations", not is_optimized)
    with pytest.MonkeyPatch.context() as patch:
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
    """A program takes hundreds of memory maps, and Linux allows a process 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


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
