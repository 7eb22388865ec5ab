"""XLA runs the solvers' loops as kernels. A hint that it declines stays in the compiled text, so
these tests count the operations that are really executed."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import problems
import sasvi_jax as sj
from checks import assert_certified, lane

pytestmark = [pytest.mark.optimized, pytest.mark.filterwarnings("ignore:builtin type event_stats")]


@pytest.fixture
def executed(tmp_path):
    """From a call to its result, and the number of XLA's operations in a second call."""

    def count(call):
        result = jax.device_get(call())
        with jax.profiler.trace(tmp_path):
            jax.block_until_ready(call())
        profile = jax.profiler.ProfileData.from_file(str(next(tmp_path.rglob("*.xplane.pb"))))
        lines = (line for plane in profile.planes for line in plane.lines)
        return result, sum("hlo_op" in dict(x.stats) for line in lines for x in line.events)

    return count


def large_problem(n, p, lanes):
    """XLA declines only loops over arrays of 256 KiB or more."""
    rng = np.random.default_rng(0)
    X = problems.design(rng, n, p)
    return X, np.stack([problems.response(rng, X, nonzeros=n) for _ in range(lanes)])


def test_each_trip_of_a_loop_that_is_no_kernel_is_counted(executed):
    sorts = jax.jit(partial(jax.lax.fori_loop, 0, 100, lambda _, x: jax.numpy.sort(-x)))
    assert executed(lambda: sorts(np.arange(10_000.0)))[1] >= 100


def test_a_batch_of_codes_executes_fewer_operations_than_it_has_lanes(executed):
    X, Y = large_problem(300, 600, lanes=1000)
    design, lam = sj.gram_design(X), 0.7 * np.abs(Y[0] @ X).max()
    # Only under `jit` does an older JAX use the code generator that splits large operations.
    fit = jax.jit(jax.vmap(partial(sj.lasso, lam=lam, fallback=False), (None, 0)))
    codes, operations = executed(lambda: fit(design, Y))
    assert_certified(lane(codes, 0), X, Y[0])
    assert codes.n_steps.mean() > 3
    assert 0 < operations < len(Y)


@pytest.mark.slow
def test_knots_and_refits_execute_fewer_operations_than_they_have_lanes(executed):
    X, Y = large_problem(300, 600, lanes=4000)

    def fit(design, y):
        return sj.refit(design, y, sj.lasso_until(design, y, max_features=4, fallback=False))

    refits, operations = executed(partial(jax.jit(jax.vmap(fit, (None, 0))), sj.gram_design(X), Y))
    assert refits.converged.all()
    assert 0 < operations < len(Y)


def test_a_path_under_jit_executes_a_few_operations_for_each_pivot(executed):
    """A pivot alone has about thirty. The others certify and choose the working sets."""
    X, (y,) = large_problem(300, 2000, lanes=1)
    fit = jax.jit(sj.lasso_path)
    path, operations = executed(lambda: fit(X, y))
    assert_certified(path, X, y)
    assert 0 < operations < 12 * path.n_steps.sum()


@pytest.mark.slow
def test_without_the_hint_a_batch_takes_the_same_steps(monkeypatch):
    X, Y = large_problem(40, 60, lanes=32)

    def lowered():
        jax.clear_caches()
        code = partial(sj.lasso, lam=20.0, fallback=False)
        return jax.jit(jax.vmap(code, (None, 0))).lower(X, Y)

    hinted = lowered()
    monkeypatch.setenv("SASVI_JAX_CPU_KERNELS", "0")
    plain = lowered()
    jax.clear_caches()
    assert "xla_cpu_small_call" in hinted.as_text()
    assert "xla_cpu_small_call" not in plain.as_text()
    # The solver for accelerators would hold an inverse for each lane.
    assert "32x64x64x" not in plain.as_text()
    expected, result = (program.compile()(X, Y) for program in (hinted, plain))
    assert_certified(lane(result, 31), X, Y[31])
    assert_array_equal(result.n_steps, expected.n_steps)
    assert_allclose(result.coef, expected.coef, atol=1e-12)
