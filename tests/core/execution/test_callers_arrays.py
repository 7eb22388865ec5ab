"""No call reads a caller's NumPy array after it has returned, and no object keeps one."""

import threading
from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sasvi_jax as sj
from checks import on_a_cpu
from sasvi_jax._runtime import program as programs
from sasvi_jax._runtime import transfer
from sasvi_jax._runtime.transfer import aligned_empty

SMALL, LARGE = 4, 2**18
X = np.random.default_rng(0).normal(size=(16, 160))


def lent(values):
    """JAX on a CPU takes such an array without a copy."""
    array = aligned_empty(np.shape(values), np.asarray(values).dtype)
    array[...] = values
    return array


@jax.jit
def slowly(one):
    """It is still at work when a call that does not wait has returned."""
    return jax.lax.fori_loop(0, 100, lambda _, x: jnp.sqrt(x), jnp.full(LARGE, one)).min()


def late():
    return slowly(jnp.ones(()))


@programs.program
def times(values, factor):
    return values * factor


def assert_unaffected(call, values, finish=lambda result: result):
    expected = jax.tree.map(np.array, finish(call(lent(values))))  # which also compiles it
    result = call(array := lent(values))
    array[...] = np.nan
    chex.assert_trees_all_equal(jax.tree.map(np.array, finish(result)), expected)


CALLS = {
    "plain": lambda x: times(x, late()),
    "shared in vmap": lambda x: jax.vmap(partial(times, x))(late()[None]),
    "mapped": lambda x: jax.vmap(times, (0, None))(x, late()),
    "mapped, and used before": lambda x: jax.vmap(lambda row: times(row * late(), 1.0))(x),
    "batched": lambda x: sj.batched(lambda one: times(x, one * late()))(np.ones(1)),
    "grad": lambda x: jax.grad(lambda one: times(x, one).sum() * late())(1.0),
    "constant in grad": lambda x: jax.grad(lambda one: (one, times(x, late())), has_aux=True)(1.0),
    "jvp": lambda x: jax.jvp(lambda x: times(x, late()), (x,), (x,)),
}


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("name", CALLS)
def test_an_array_may_be_reused_once_the_call_has_returned(name, size):
    assert_unaffected(CALLS[name], np.ones((1, size)))


@pytest.mark.parametrize(
    "pullback",
    [
        lambda x: jax.vjp(partial(times, x), 2.0)[1],
        lambda x: jax.vjp(times, x, 2.0)[1],
        lambda x: jax.vjp(lambda one: jax.vmap(times, (0, None))(x, one), 2.0)[1],
    ],
    ids=["constant", "differentiated", "mapped"],
)
def test_a_pullback_keeps_its_own_copy(pullback):
    ones = np.ones((1, SMALL))
    assert_unaffected(pullback, ones, lambda function: function(ones))


@pytest.mark.parametrize(
    "make",
    [
        lambda X: sj.screener(X[0], np.ones(16)),
        jax.vmap(lambda X: sj.screener(X, np.ones(16))),
        jax.vmap(sj.gram_design),
    ],
    ids=["screener", "screeners", "Gram designs"],
)
def test_an_object_keeps_its_own_copy(make):
    assert_unaffected(make, X[None])


def test_a_prediction_has_read_its_offset():
    def predict(offset):
        return sj.PathResult(None, np.ones(2), late(), *[None] * 5).predict(X[:, :2], offset)

    assert_unaffected(predict, np.ones(16))


def test_a_point_has_read_the_callers_products():
    def at(correlation):
        slow = replace(screener, _null=screener._null * late())
        return slow.at(np.zeros(160), 1.0, fitted=np.zeros(16), correlation=correlation)

    screener = sj.screener(X, np.ones(16))
    assert_unaffected(at, X.sum(axis=0))


@on_a_cpu
def test_a_large_array_is_not_copied(monkeypatch):
    def note(call, leaves):
        seen.extend(array for leaf in leaves for array in transfer.arrays_within(leaf))
        return run(call, leaves)

    seen, run, array = [], programs._run, lent(np.ones((1, LARGE)))
    monkeypatch.setattr(programs, "_run", note)
    for name in ("plain", "shared in vmap", "mapped"):
        seen.clear()
        CALLS[name](array)
        assert any(each is array for each in seen)
    seen.clear()
    jax.make_jaxpr(lambda: CALLS["grad"](array))()
    assert any(each is array for each in seen)
    seen.clear()
    monkeypatch.setattr(transfer, "aligned_empty", None)
    sj.sure_removal(lent(X), np.ones(16), np.zeros(160), 1.0)


def test_a_chunk_does_not_wait_for_its_program(monkeypatch):
    """The other chunks could not start meanwhile."""

    def chunk(one):
        times(array, one)  # it puts the array on the device
        waits.clear()
        result = times(array, one)
        assert threading.current_thread() not in waits
        return result

    waits, array = [], lent(np.ones((1, LARGE)))
    monkeypatch.setattr(
        jax, "block_until_ready", lambda x: waits.append(threading.current_thread()) or x
    )
    assert_array_equal(sj.batched(chunk)(np.ones(1)), array[None])
