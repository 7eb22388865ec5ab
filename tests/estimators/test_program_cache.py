"""The estimators keep a bounded number of programs alive, and leave the user's alone."""

import gc
from functools import lru_cache

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend
from jax.extend.core import Jaxpr

from sasvi_jax.estimators import Lasso, _program_cache


def live_programs():
    gc.collect()
    return len(get_backend().live_executables())


def live_equations():
    gc.collect()
    return sum(len(each.eqns) for each in gc.get_objects() if type(each) is Jaxpr)


@pytest.fixture(autouse=True)
def _quick_collections():
    """Each collection would otherwise spend seconds on what earlier tests have cached."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def room_for(monkeypatch):
    def shrink(capacity):
        cache = lru_cache(capacity)(_program_cache._program.__wrapped__)
        monkeypatch.setattr(_program_cache, "_program", cache)

    return shrink


def test_only_the_programs_used_last_stay_alive(compilations):
    double = _program_cache.bounded_jit(lambda x: 2 * x)
    users_own = jax.jit(lambda x: 3 * x)
    users_own(np.ones(1))
    before = live_programs()
    for size in range(2, _program_cache.CAPACITY + 4):
        double(np.ones(size))
        double(np.ones(1))
    assert live_programs() - before <= _program_cache.CAPACITY

    compilations.clear()
    double(np.ones(1))
    users_own(np.ones(1))
    assert not compilations
    double(np.ones(2))
    assert len(compilations) == 1


@pytest.mark.slow
def test_a_dropped_fit_leaves_neither_its_program_nor_its_trace(room_for):
    room_for(1)
    X = np.random.default_rng(0).normal(size=(16, 48))
    Lasso(0.1).fit(X, X[:, 0])
    programs, equations = live_programs(), live_equations()
    _program_cache.bounded_jit(lambda x: 2 * x)(np.ones(1))
    assert live_programs() == programs  # one came, and the fit's went
    assert live_equations() < equations - 1000
