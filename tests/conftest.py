import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# No deadline: the first example pays for compilation.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
pytest.register_assert_rewrite("checks", "reference")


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
