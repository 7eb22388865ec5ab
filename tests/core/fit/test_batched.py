"""`batched` gives what `jax.vmap` gives, from chunks on threads."""

import _thread
import signal
import threading
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import problems
import sasvi_jax as sj
from checks import assert_certified, lane
from sasvi_jax._execution.threads import default_chunk_size
from sasvi_jax._fit import shared_design

ROWS = np.random.default_rng(0).normal(size=(11, 4))
KEYS = jax.random.split(jax.random.key(0), 11)
CALLS = {
    "a tree": (lambda t: {"s": t["a"] @ t["b"], "c": 1.0}, 0, [{"a": ROWS, "b": -ROWS}], {}),
    "axes": (
        lambda a, b, c: (a * b[0] + b[1], c),
        (-1, (0, None), None),
        [ROWS.T, (ROWS, 2), 1],
        {},
    ),
    "a list of axes": (lambda a, b: a + b, [1, None], [ROWS.T, ROWS[0]], {}),
    "keywords": (lambda a, by: a > by, None, [ROWS[0]], {"by": ROWS}),
    "keys": (lambda key: (jax.random.normal(key), jax.random.key_data(key)), 0, [KEYS], {}),
    "no rows": (jnp.sin, 0, [ROWS[:0]], {}),
    "narrow types": (lambda a: (a.astype(jnp.bfloat16), a[:0], None), 0, [jnp.array(ROWS)], {}),
}


@pytest.mark.parametrize("chunk_size", [None, 4, 16])
@pytest.mark.parametrize("name", CALLS)
def test_any_function_gives_what_vmap_gives(name, chunk_size):
    function, in_axes, positional, keywords = CALLS[name]
    result = sj.batched(function, in_axes, chunk_size=chunk_size)(*positional, **keywords)
    expected = jax.vmap(function, in_axes)(*positional, **keywords)
    chex.assert_trees_all_equal_dtypes(result, expected)
    chex.assert_trees_all_close(result, expected, rtol=1e-14)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_keys_come_back_as_keys():
    assert (sj.batched(jax.random.split)(KEYS) == jax.vmap(jax.random.split)(KEYS)).all()


def test_under_a_transformation_it_is_vmap():
    def total(over):
        return lambda rows: over(jnp.sin)(rows).sum()

    assert str(jax.make_jaxpr(total(sj.batched))(ROWS)) == str(
        jax.make_jaxpr(total(jax.vmap))(ROWS)
    )
    np.testing.assert_allclose(jax.grad(total(sj.batched))(ROWS), np.cos(ROWS))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="inconsistent sizes"):
        sj.batched(jnp.add)(ROWS, ROWS[1:])
    with pytest.raises(ValueError, match="chunk_size must be at least 1"):
        sj.batched(jnp.sin, chunk_size=0)
    with pytest.raises(TypeError, match="workers"):
        sj.batched(jnp.sin, workers=1.5)


def test_the_settings_of_the_calling_thread_hold():
    def seen(row):
        assert jax.default_matmul_precision.value == "float32"
        return row + jnp.ones(4)

    with jax.enable_x64(False), jax.default_matmul_precision("float32"):
        assert sj.batched(seen, chunk_size=2)(ROWS).dtype == np.float32


def test_chunks_run_side_by_side_after_the_first():
    meeting, calls = threading.Barrier(2, timeout=60), []

    def meet(row):
        calls.append(threading.get_ident())
        if len(calls) > 1:
            meeting.wait()
        return row

    sj.batched(meet, chunk_size=4, workers=2)(ROWS)
    assert len(set(calls)) == 2


@pytest.mark.parametrize("failing", [1, 3])
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_stops_the_rest(error, failing, request):
    # A process in the background ignores interrupts.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    calls = []

    def fail(row):
        calls.append(None)
        if len(calls) == failing and error is KeyError:
            raise KeyError("as it is")
        if len(calls) == failing:
            _thread.interrupt_main()
        time.sleep(0.01)
        return row

    with pytest.raises(error):
        sj.batched(fail, chunk_size=1, workers=2)(np.zeros(5000))
    time.sleep(0.1)
    assert len(calls) < 1000


def test_default_chunks_have_few_sizes_and_little_padding():
    for size in range(16, 20_000, 7):
        chunk = default_chunk_size(size, 2, 800)
        assert chunk.bit_count() == 1
        assert -(-size // chunk) * chunk <= 1.14 * size


def codes(count, seed=0):
    rng = np.random.default_rng(seed)
    X = problems.design(rng, 60, 100)
    return X, rng.normal(size=(count, 8)) @ X[:, :8].T


def test_codes_from_a_file_compile_once_and_show_progress(tmp_path, compilations, capsys):
    X, Y = codes(70)
    np.save(tmp_path / "Y.npy", Y)
    stored, design = np.load(tmp_path / "Y.npy", mmap_mode="r"), sj.gram_design(X)
    encode = sj.batched(lambda y: sj.lasso(design, y, 9.0), chunk_size=16, workers=3, progress=True)
    compilations.clear()
    batch = encode(stored)
    assert len(compilations) <= 2  # the fit, and a broadcast of its λ
    compilations.clear()
    assert "70/70" in capsys.readouterr().err
    for index, y in enumerate(Y):
        assert_certified(lane(batch, index), X, y)
    encode(stored[:5])
    assert not compilations


def test_a_plain_design_gets_one_gram_matrix(monkeypatch):
    (X, Y), built, build = codes(70), [], shared_design.gram_of
    monkeypatch.setattr(shared_design, "gram_of", lambda *x, **y: built.append(0) or build(*x, **y))
    batch = sj.batched(lambda y: sj.lasso(X.copy(), y, 9.0), chunk_size=16)(Y)
    assert len(built) == 1
    assert_certified(lane(batch, 69), X, Y[69])


def test_lanes_that_the_gram_matrix_cannot_solve_are_still_solved_or_reported():
    X, Y = codes(48)
    X[:, -8:] = X[:, :8] + X[:, 8:16]
    Y += np.random.default_rng(0).normal(size=Y.shape)
    design, steps = sj.gram_design(X), np.full(48, 10_000)
    steps[[20, 40]], Y[3, 0] = 2, np.nan
    encode = sj.batched(lambda y, steps: sj.lasso(design, y, 1e-3, max_steps=steps), chunk_size=16)
    with pytest.warns(sj.ConvergenceWarning) as caught:
        batch = encode(Y, steps)
    (message,) = (str(each.message) for each in caught)
    assert message.startswith("3 of 48 problems did not converge. For 2, max_steps ran out")
    assert "For 1, the input is invalid" in message
    for index in set(range(48)) - {3, 20, 40}:
        assert_certified(lane(batch, index), X, Y[index])
