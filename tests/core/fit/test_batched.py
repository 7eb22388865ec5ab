"""`batched` gives what `jax.vmap` gives, from chunks on threads."""

import _thread
import os
import signal
import subprocess
import sys
import threading
import time
from functools import cache, partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import problems
import sasvi_jax as sj
from checks import assert_certified, lane, on_a_cpu
from sasvi_jax._fit import shared_design
from sasvi_jax._runtime.batched import run
from sasvi_jax._runtime.batched.cost import cost_of_lane
from sasvi_jax._runtime.batched.plan import cpu_chunk_size, device_chunk_size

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


def test_it_compiles_nothing_of_its_own(compilations):
    def outputs(row, column):
        return row, column, ROWS[0], constant, 1.5, True

    constant = jax.device_put(ROWS[1])
    result = sj.batched(outputs, (0, 1), chunk_size=3)(ROWS, ROWS.T)
    assert not compilations
    chex.assert_trees_all_equal(result, jax.vmap(outputs, (0, 1))(ROWS, ROWS.T), strict=True)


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


def test_chunks_run_side_by_side():
    meeting = threading.Barrier(3, timeout=60)

    def meet(row):
        if threading.current_thread() is not caller:
            meeting.wait()
        return row

    caller = threading.current_thread()
    np.testing.assert_array_equal(sj.batched(meet, chunk_size=4, workers=3)(ROWS), ROWS)


@pytest.mark.parametrize("failing", [1, 3])
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_stops_the_rest(error, failing, request):
    # A process in the background ignores interrupts.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    calls = []

    def fail(row):
        calls.append(None)
        if len(calls) >= failing and error is KeyError:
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
        chunk = cpu_chunk_size(size, 2, 800)
        assert chunk.bit_count() == 1
        assert -(-size // chunk) * chunk <= 1.14 * size


@pytest.mark.parametrize("workers", [6, 12, 24, 48, 96])
@on_a_cpu
def test_light_lanes_get_few_chunks_and_heavy_ones_a_core_each(workers):
    def chunks(size, X, fit):
        """The number of chunks, if the batch is ended where they would begin."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(run, "run_on_threads", lambda _task, tasks, *_: sys.exit(tasks))
            with pytest.raises(SystemExit) as ended:
                sj.batched(lambda y: fit(X, y), workers=workers)(np.ones((size, len(X))))
        return ended.value.code

    def code(X, y):
        return sj.lasso(X, y, 1.0)

    def many_codes(X, y):
        return jax.vmap(lambda lam: sj.lasso(X, y, lam))(np.ones(1000))

    def scanned_codes(X, y):
        return jax.lax.map(lambda lam: sj.lasso(X, y, lam).gap, np.ones(1000))

    jitted = jax.jit(partial(code, np.ones((100, 200))))
    assert chunks(4000, np.ones((100, 200)), code) == 4
    for _ in range(2):  # the second time, its Python does not run
        assert chunks(4000, np.ones((100, 200)), lambda _, y: jitted(y)) == 4
    assert chunks(workers, np.ones((100, 200)), scanned_codes) == workers
    assert chunks(workers, np.ones((100, 200)), many_codes) == workers
    assert chunks(workers, np.ones((150, 3000)), sj.lasso_path) == workers


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_sizing_the_chunks_compiles_one_shape(transform, compilations):
    def code(y):
        return sj.lasso(np.eye(4), y, 0.5, solver="ista", fixed_steps=1).coef

    rows = np.tile(ROWS, (30, 1))
    encode = sj.batched(transform(code), workers=64)
    compilations.clear()
    assert encode(rows).shape == encode(rows).shape == (330, 4)
    assert len(compilations) <= 1


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_chunks_that_start_together_compile_the_callers_work_once(transform, compilations):
    encode = sj.batched(transform(lambda row: jnp.cbrt(row[:3])), chunk_size=7, workers=16)
    encode(np.ones((7, 5)))
    alone = len(compilations)
    encode(np.ones((7 * 16, 6, 2)))
    assert len(compilations) == 2 * alone > 0


SMALL, GRID = np.eye(6, 8, dtype=np.float32), np.array([0.5, 0.3, 0.1], np.float32)
FITS = {
    "one λ": lambda y: sj.lasso(SMALL, y, 0.5),
    "the default grid": lambda y: sj.lasso_path(SMALL, y, solver="ista", fixed_steps=1),
    "compact": lambda y: sj.poisson_path(SMALL, y, GRID, max_nonzero=9),
    "tasks": lambda y: sj.multitask_lasso(SMALL, jnp.stack([y, y], 1), 0.5, fit_intercept=True),
    "folds": lambda y: sj.cross_validate(SMALL, y, GRID, folds=2),
    "a search": lambda y: sj.cross_validate(SMALL, y, folds=2),
    "criteria": lambda y: sj.information_criteria(SMALL, y),
    "a refit": lambda y: sj.refit(SMALL, y, sj.lasso(SMALL, y, 0.5)),
    "a batch": lambda y: jax.vmap(partial(sj.lasso, SMALL, y))(GRID),
    "a gradient": jax.grad(lambda y: sj.lasso(SMALL, y, 0.5).coef.sum()),
}


@pytest.mark.parametrize("name", FITS)
def test_the_plan_sees_the_true_types_of_a_fit_and_compiles_nothing(name, compilations):
    def types(y):
        seen.append(jax.tree.map(lambda x: (x.shape, x.dtype), result := FITS[name](y)))
        return result

    seen, lane_type = [], jax.ShapeDtypeStruct((6,), np.float32)
    assert cost_of_lane(types, lane_type).seconds > 0
    assert not compilations or name == "a gradient"  # JAX compiles its zeros
    jax.eval_shape(types, lane_type)
    assert seen[0] == seen[1]


def test_the_function_always_runs_to_its_end():
    def code(y):
        events.append("begun")
        result = sj.lasso(np.eye(4), y, 0.5, solver="ista", fixed_steps=1).coef
        events.append("ended")
        return result

    events = []
    sj.batched(code, workers=64)(np.tile(ROWS, (30, 1)))
    assert events.count("begun") == events.count("ended") > 0


def test_the_function_may_read_and_keep_what_does_not_depend_on_the_lane():
    X, Y = codes(70)
    design = cache(lambda: sj.gram_design(jnp.asarray(X) * 1))
    lam = cache(lambda: float(sj.lambda_max(design(), Y[0])) / 4)

    def code(y):
        return sj.lasso(design(), y, lam())

    assert cost_of_lane(code, jax.ShapeDtypeStruct((60,), float)).seconds > 0
    assert_certified(lane(sj.batched(code, chunk_size=16)(Y), 69), X, Y[69])


def test_an_accelerator_takes_as_few_chunks_as_its_memory_allows():
    assert device_chunk_size(2048, 1, np.inf, 2000, 2**36) == 2048
    assert device_chunk_size(1100, 1, np.inf, 2000, np.inf) == 1280
    assert device_chunk_size(4096, 4, np.inf, 2000, 2**36) == 1024
    assert device_chunk_size(4096, 1, np.inf, 2**23, 2**36) == 512


@pytest.mark.slow
@on_a_cpu
def test_on_several_devices():
    script = Path(__file__).with_name("batched_on_devices.py")
    root = {"PYTHONPATH": str(Path(sj.__file__).parents[1])}
    subprocess.run([sys.executable, script], env=os.environ | root, check=True)


def test_a_call_within_a_call():
    def shifted(row):
        with jax.core.eval_context():
            shift = sj.batched(jnp.negative, chunk_size=4, workers=2)(ROWS)[0]
        return row + shift

    np.testing.assert_array_equal(sj.batched(shifted, workers=2)(ROWS), ROWS - ROWS[0])


AFTER_THE_MAIN_THREAD = """
import threading, numpy as np, sasvi_jax as sj

def work():
    threading.main_thread().join()
    print(sj.batched(lambda x: x, chunk_size=1, workers=2)(np.arange(4)).tolist())

threading.Thread(target=work).start()
"""


def test_a_thread_may_outlive_the_main_one():
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD]
    root = {"PYTHONPATH": str(Path(sj.__file__).parents[1])}
    ended = subprocess.run(
        command, env=os.environ | root, capture_output=True, text=True, timeout=300
    )
    assert ended.stdout == "[0, 1, 2, 3]\n", ended.stderr


class OnDisk:
    """As an HDF5 data set: a shape, a dtype and slices, and here a record of what was read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.reads = values, values.shape, values.dtype, []

    def __getitem__(self, index):
        self.reads.append(self.values[index].size)
        return self.values[index].copy()

    def __array__(self, dtype=None, copy=None):
        return self[...]


class OnlyArray:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


FORMS = {
    "DataFrame": lambda x: pd.DataFrame(x, index=np.arange(len(x))[::-1]),
    "nullable DataFrame": lambda x: pd.DataFrame(x, dtype="Float64"),
    "on disk": OnDisk,
    "__array__": OnlyArray,
    "big-endian": lambda x: x.astype(">f8"),
    "nothing masked": np.ma.masked_invalid,
    "sparse": scipy.sparse.coo_array,
    "long": lambda x: x.astype(np.longdouble),
}


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("name", FORMS)
def test_the_batch_may_be_anything_like_an_array(name, axis):
    rows, negate = np.moveaxis(ROWS, 0, axis), sj.batched(jnp.negative, axis, chunk_size=4)
    np.testing.assert_array_equal(negate(FORMS[name](rows)), -ROWS)
    np.testing.assert_array_equal(jax.jit(lambda: negate(FORMS[name](rows)))(), -ROWS)


def test_what_is_on_disk_is_read_a_chunk_at_a_time(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS.astype(">f8"))
    mapped, stored = np.load(tmp_path / "rows.npy", mmap_mode="r"), OnDisk(ROWS)
    np.testing.assert_array_equal(sj.batched(jnp.add, chunk_size=4)(mapped, stored), 2 * ROWS)
    assert max(stored.reads) == 4 * ROWS.shape[1]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_no_value_is_uncovered_or_wrapped(transform):
    def negated(rows):
        return transform(lambda: sj.batched(jnp.negative, chunk_size=4)(rows))()

    last = np.arange(11) == 10
    with pytest.raises(ValueError, match=r"argument \[0\] has masked entries"):
        negated(np.ma.array(ROWS[:, 0], mask=last))
    with jax.enable_x64(False):
        assert negated(last * (2**31 - 1))[10] == 1 - 2**31
        for wide in (last * 2**31, last * np.uint64(2**32), OnDisk(last * -(2**31 + 1))):
            with pytest.raises(ValueError, match="convert them to floats"):
                negated(wide)


def test_a_chunk_size_above_any_batch_is_no_limit():
    np.testing.assert_array_equal(sj.batched(jnp.negative, chunk_size=10**9)(ROWS), -ROWS)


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
    assert len(compilations) <= 1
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


@pytest.mark.slow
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
