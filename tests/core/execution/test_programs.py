"""The process keeps a bounded number of programs alive, and leaves the user's alone."""

import gc
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend
from jax.extend.core import Jaxpr

import sasvi_jax as sj
from sasvi_jax._inputs.data import check_data
from sasvi_jax._inputs.settings import check_settings
from sasvi_jax._runtime import devices
from sasvi_jax._runtime import program as programs
from sasvi_jax._runtime.memo import Memo

ROOM = 8


def live_programs():
    gc.collect()
    return len(get_backend().live_executables())


def live_equations():
    gc.collect()
    return sum(len(each.eqns) for each in gc.get_objects() if type(each) is Jaxpr)


@pytest.fixture(autouse=True)
def _own_programs(monkeypatch):
    monkeypatch.setenv("SASVI_JAX_CACHE_DIR", "")
    monkeypatch.setattr(programs, "_KEPT", programs._KeptPrograms())
    gc.freeze()  # each collection would otherwise spend seconds on what earlier tests have cached
    yield
    gc.unfreeze()


@pytest.mark.parametrize("is_short_of", ["places", "memory maps"])
def test_only_the_programs_used_last_stay_alive(is_short_of, monkeypatch, compilations):
    if is_short_of == "places":
        monkeypatch.setattr(programs, "MOST_KEPT", ROOM)
    else:
        monkeypatch.setattr(programs, "share_of_memory_maps", lambda: 0.6)
    double, users_own = programs.program(lambda x: 2 * x), jax.jit(lambda x: 3 * x)
    users_own(np.ones(1))
    before = live_programs()
    for size in range(2, 2 * ROOM):
        double(np.ones(size))
        double(np.ones(1))
    assert live_programs() - before <= ROOM + 1

    compilations.clear()
    double(np.ones(1))
    users_own(np.ones(1))
    assert not compilations
    double(np.ones(2))
    assert len(compilations) == 1


@pytest.mark.slow
def test_a_dropped_fit_leaves_neither_its_program_nor_its_trace(monkeypatch):
    monkeypatch.setattr(programs, "MOST_KEPT", 1)
    X = np.random.default_rng(0).normal(size=(16, 48))
    before = live_equations()
    sj.lasso(X, X[:, 0], 1.0)
    alive = live_programs()
    programs.program(lambda x: 2 * x)(np.ones(1))
    assert live_programs() == alive  # one came, and the fit's went
    left = live_equations() - before  # JAX keeps the traces of its own small functions
    trace = jax.make_jaxpr(lambda X: sj.lasso(X, X[:, 0], 1.0, fallback=False))(X)
    assert 2 * left < str(trace).count(" = ")


@pytest.mark.parametrize(("backend", "default"), [("cpu", "gpu"), ("gpu", "gpu"), ("gpu", "cpu")])
def test_the_arguments_and_the_default_device_say_where_a_fit_runs(backend, default, monkeypatch):
    def only_cpu(y, **options):
        return check_settings(check_data(np.eye(2), y, {}), **options).target.only_cpu

    def in_vmap(Y):
        found = []
        jax.vmap(lambda y: found.append(only_cpu(y)))(Y)
        return found[0]

    y, cpu = np.ones(2), jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(devices, "default_device", lambda: SimpleNamespace(platform=default))
    assert only_cpu(y) == only_cpu(jax.device_put(y)) == in_vmap(y[None]) == (default == "cpu")
    assert only_cpu(jax.device_put(y, cpu))
    assert only_cpu(y, warm_start=jax.device_put(y, cpu))
    assert in_vmap(jax.device_put(y[None], cpu))
    assert not jax.jit(only_cpu)(jax.device_put(y, cpu))
    with Memo(SimpleNamespace(platform="gpu"), lanes=2).entered():  # which moves the arguments
        assert not only_cpu(jax.device_put(y, cpu))


def test_under_jit_no_work_of_a_rare_case_is_moved_out_of_its_loop():
    """XLA hoists what a loop does not change, and then every fit pays for it."""
    X = np.random.default_rng(0).normal(size=(16, 300)).astype("float32")
    text = jax.jit(lambda X, y: sj.lasso(X, y, 1.0)).lower(X, X[:, 0]).compile().as_text()
    ranks_or_factorises = re.compile(r"TopK| sort\(| topk\(|potrf")
    loops, _, always = text.partition("\nENTRY ")
    assert ranks_or_factorises.search(loops)
    assert not ranks_or_factorises.search(always)
