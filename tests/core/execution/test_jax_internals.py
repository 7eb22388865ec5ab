"""What the package takes from JAX's private modules still works as it assumes."""

import os
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import config, mesh
from jax.experimental.xla_metadata import set_xla_metadata

import sasvi_jax as sj
from sasvi_jax._runtime import jax_internals
from sasvi_jax._runtime.jax_internals import CallersContexts

CONTEXTS = {
    "x64": lambda: jax.enable_x64(False),
    "precision": lambda: jax.default_matmul_precision("float32"),
    "promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "no jit": jax.disable_jit,
    "device": lambda: jax.default_device(jax.devices()[0]),
    "metadata": lambda: set_xla_metadata(origin="test"),
    "user": lambda: jax.make_user_context(0)(1),
    "mesh": lambda: jax.sharding.Mesh(jax.devices()[:1], ("lanes",)),
}


def twice(function):
    return jax.vmap(lambda x: jax.vmap(function, axis_size=3, in_axes=None)(x))


# With what is_eager, is_eager_but_for_vmap and in_plain_vmap say within each.
TRANSFORMATIONS = {
    "none": (lambda f: f, (True, True, False)),
    "vmap": (jax.vmap, (False, True, True)),
    "two vmaps": (twice, (False, True, True)),
    "jit": (jax.jit, (False, False, False)),
    "jvp": (lambda f: lambda x: jax.jvp(f, (x,), (x,)), (False, False, False)),
    "vjp": (lambda f: lambda x: jax.vjp(f, x), (False, False, False)),
    "vmap in jit": (lambda f: jax.jit(jax.vmap(f)), (False, False, True)),
    "jit in vmap": (lambda f: jax.vmap(jax.jit(f)), (False, False, False)),
    "sharded": (lambda f: jax.vmap(f, spmd_axis_name="d"), (False, True, False)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_the_transformations_around_a_call_are_seen(name):
    (transform, expected), seen = TRANSFORMATIONS[name], []

    def look(x):
        questions = "is_eager", "is_eager_but_for_vmap", "in_plain_vmap"
        seen.append(tuple(getattr(jax_internals, question)() for question in questions))
        return x

    transform(look)(np.ones(2))
    assert seen == [expected]


def test_an_axis_is_seen_within_a_jit_and_leaves_it_no_trace():
    look = jax.jit(lambda: jax_internals.has_axis("lanes"))
    assert jax.vmap(look, axis_name="lanes", axis_size=1)()
    assert not look()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is for x86")
def test_the_fingerprint_of_the_processor_follows_its_instructions():
    def fingerprint(flags):
        program = (
            "import jax; from sasvi_jax._runtime.jax_internals import processor_fingerprint; "
            "print(processor_fingerprint(jax.devices('cpu')[0]))"
        )
        own = {"XLA_FLAGS": flags, "PYTHONPATH": str(Path(sj.__file__).parents[1])}
        return subprocess.check_output([sys.executable, "-c", program], env=os.environ | own)

    assert fingerprint("") == fingerprint("") != fingerprint("--xla_cpu_max_isa=SSE4_2")


def test_outside_a_vmap_the_whole_batch_is_concrete():
    def lane(x):
        size, whole, axes = jax_internals.whole_batch([x, np.float64(10)])
        with jax_internals.outside_vmap():
            assert (size, axes, jax_internals.is_eager()) == (3, (1, None), True)
            outputs = [np.asarray(whole[0]).T + whole[1], whole[1]]
        return jax_internals.as_lanes(outputs, (0, None))

    sums, shared = jax.vmap(lane, 1, [0, None])(rows := np.arange(6.0).reshape(2, 3))
    assert (sums.tolist(), shared) == ((rows.T + 10).tolist(), 10)


def test_the_traced_settings_leave_out_the_names_of_axes():
    with jax.enable_x64(False):
        seen = [jax_internals.traced_settings()]
    jax.vmap(lambda: seen.append(jax_internals.traced_settings()), axis_name="lanes", axis_size=2)()
    assert [each == jax_internals.traced_settings() for each in seen] == [False, True]


def test_a_program_can_be_kept_out_of_the_persistent_cache():
    """test_store.py tries this with that cache on, in new processes."""
    before = jax_internals.traced_settings()
    with jax_internals.no_persistent_cache_entry():
        assert jax.config.jax_persistent_cache_min_compile_time_secs == np.inf
        assert jax_internals.traced_settings() == before
    assert jax.config.jax_persistent_cache_min_compile_time_secs < np.inf


def on_another_thread(function, contexts=None):
    def run():
        with contexts.entered() if contexts else nullcontext():
            inside = function()
        return inside, function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CONTEXTS)
def test_a_context_reaches_another_thread_and_leaves_it_again(name):
    def state():
        return config.trace_context(), mesh.thread_resources.env

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), CONTEXTS[name]():
        plain, _ = on_another_thread(state)
        assert plain != state()
        assert on_another_thread(state, CallersContexts()) == (state(), plain)


def test_a_context_that_acts_through_a_hook_holds_too():
    with jax.transfer_guard_host_to_device("disallow"):
        contexts = CallersContexts()
    with pytest.raises(Exception, match="Disallowed host-to-device"):
        on_another_thread(lambda: jnp.sin(np.ones(3)), contexts)


def test_batched_sees_each_value_of_a_user_context():
    factor = jax.make_user_context(1.0)
    scale = sj.batched(jax.jit(lambda x: factor.value * x), chunk_size=2, workers=2)
    for value in (2.0, 3.0):
        with factor(value):
            assert scale(np.ones(6)).tolist() == [value] * 6
    assert scale(np.ones(6)).tolist() == [1.0] * 6


def test_a_deferred_function_is_traced_only_when_it_is_lowered_or_transformed():
    traces = []

    def square(x):
        types = [jax.typeof(x)]
        return jax_internals.deferred(lambda x: traces.append(1) or [x * x], types, x)[0]

    traced = jax.jit(square).trace(3.0)
    assert not traces
    assert traced.lower().compile()(3.0) == 9
    assert len(traces) == 1
    assert square(3.0) == 9
    assert jax.grad(jax.jit(square))(3.0) == 6
    assert jax.vmap(jax.jit(square))(np.arange(3.0)).tolist() == [0, 1, 4]


def test_the_branch_of_an_accelerator_keeps_no_tracer_and_no_context():
    X = np.random.default_rng(0).normal(size=(12, 20)).astype("float32")
    codes = jax.jit(jax.vmap(lambda y: sj.lasso(X, y, 1.0, fallback=False).coef))
    with jax.enable_x64(False), jax.checking_leaks():
        traced = codes.trace(X.T)
    with jax.numpy_dtype_promotion("strict"):
        assert "f64" not in traced.lower(lowering_platforms=("cuda",)).as_text()
