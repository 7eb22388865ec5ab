"""Screening many responses against an X that is large enough for long sums and groups of lanes."""

from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import problems
import reference
import sasvi_jax as sj
from checks import lane, slow
from sasvi_jax._inputs.data import check_data
from sasvi_jax._problem.build import build_problem
from sasvi_jax._problem.iterate import evaluate, null_iterate
from sasvi_jax._runtime.batched.cost import cost_of_lane
from sasvi_jax._screening import theorem_4
from sasvi_jax._screening.region import make_anchor
from sasvi_jax._screening.rules import keep

pytestmark = pytest.mark.optimized

# No block divides the rows, no strip the columns, and no group the lanes.
ROWS, COLUMNS, DISTINCT, LANES = 701, 601, 12, 227
RATIOS = np.float32([1, 0.9])
SHARED_X = None, 0, 0, 0


@cache
def steps():
    """(X, Y, coef, λ₁) and the exact correlations at λ₁ and 0.9 λ₁, over those λ's.

    The data have few values, all positive, so that the errors of a long sum do not cancel.
    """
    rng = np.random.default_rng(0)
    X = problems.exact_in_float32(0.7 * (rng.random((ROWS, COLUMNS)) < 0.3))
    Y = problems.exact_in_float32(0.3 + X @ (rng.random((COLUMNS, DISTINCT)) < 0.02)).T
    lam = problems.exact_in_float32(np.abs(Y @ X).max(axis=1) * np.geomspace(0.9, 0.03, DISTINCT))
    lambdas = np.outer(lam, [1, 0.9])
    coef = np.stack(list(map(partial(reference.lars_solutions, X), Y, lambdas)))
    correlations = (Y[:, None] - coef @ X.T) @ X / lambdas[..., None]
    lanes = np.arange(LANES) % DISTINCT
    return (X, Y[lanes], coef[lanes, 0], lam[lanes]), correlations[lanes]


def answers(X, y, coef, lam):
    point = sj.screener(X, y).at(coef, lam)
    return {
        "bounds": (point.bounds(), point.bounds(0.9 * lam)),
        "kept": point.keep(0.9 * lam),
        "survivors": point.survivors(40, 0.9 * lam),
        "removal": point.sure_removal(),
    }


@cache
def of_batch(dtype):
    arguments = problems.as_dtype(dtype, *steps()[0])
    return jax.device_get(jax.jit(jax.vmap(answers, SHARED_X))(*arguments))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_bounds_hold_at_the_dual_optimum(dtype):
    (*_, lam), correlations = steps()
    found = of_batch(dtype)
    for step, (u_plus, u_minus) in enumerate(found["bounds"]):
        assert np.all(u_plus >= correlations[:, step] - 1e-9)
        assert np.all(u_minus >= -correlations[:, step] - 1e-9)
    is_active = np.abs(correlations[:, 1]) > 1 - 1e-9
    assert found["kept"][is_active].all()
    assert np.all((found["removal"] >= 0.9 * lam[:, None])[is_active])


def test_long_sums_keep_hardly_more_than_a_solvers_short_ones():
    def by_short_sums(X, y, coef, lam):
        problem, units = build_problem(check_data(X, y, {}))
        point, lam = evaluate(problem, units.coef_in(coef)), units.lambdas_in(lam)
        anchor = make_anchor(problem, point, lam, null_iterate(problem).correlation)
        return jax.vmap(lambda lam: keep(problem, anchor, lam, "sasvi").sum())(lam * RATIOS)

    arguments = problems.as_dtype("float32", *steps()[0])
    short = jax.jit(jax.vmap(by_short_sums, SHARED_X))(*arguments).sum(axis=0)
    long = [np.sum(np.maximum(*bounds) >= 1) for bounds in of_batch("float32")["bounds"]]
    assert np.all(np.array(long) <= 1.02 * short)
    assert short.max() < 0.5 * LANES * COLUMNS


def test_each_lane_has_the_bounds_of_the_paper():
    (X, *rest), _ = steps()
    bounds = np.stack(of_batch("float64")["bounds"][1], axis=1)
    for index in (0, 5, 113, LANES - 1):
        y, coef, lam = lane(rest, index)
        assert_allclose(
            bounds[index], reference.theorem_3(X, y, coef, lam, 0.9 * lam)[:2], atol=1e-6
        )


def test_survivors_are_the_kept_even_beside_lanes_that_overflow():
    found = of_batch("float32")
    indices, counts = found["survivors"]
    assert_array_equal(counts, found["kept"].sum(axis=1))
    assert counts.min() < 40 < counts.max()
    for own, kept, coef in zip(indices, found["kept"], steps()[0][2], strict=True):
        listed = own[own < COLUMNS]
        assert_array_equal(own, np.sort(own))
        assert kept[listed].all()
        assert len(set(listed)) == min(kept.sum(), 40)
        assert np.count_nonzero(coef[listed]) == min(np.count_nonzero(coef), 40)


@pytest.mark.parametrize("index", [1, 7])
def test_the_sure_removal_lambda_is_the_root_of_the_papers_bound(index):
    (X, *rest), _ = steps()
    (y, coef, lam), removal = lane(rest, index), of_batch("float64")["removal"][index]
    for j in np.flatnonzero(removal < lam)[::60]:
        at, below = (
            reference.theorem_3(X, y, coef, lam, share * removal[j])[:2, j].max()
            for share in (1, 1 - 1e-6)
        )
        assert at < 1 < below
    assert np.mean(removal < lam) > 0.5


def test_in_float32_it_is_close_to_the_root_of_the_rounded_bound():
    lam, found = steps()[0][3][:, None], of_batch("float32")
    is_discarded = np.maximum(*found["bounds"][1]) < 1
    assert np.all((found["removal"] < 1.005 * 0.9 * lam)[is_discarded])
    assert np.all((found["removal"] > 0.999 * 0.9 * lam)[~is_discarded])


@pytest.mark.parametrize("factor", [0.5, slow(np.nan)])
def test_the_bisection_recovers_from_a_bad_start(factor, monkeypatch):
    X, y, lambdas = problems.regression()
    coef = reference.lars_solutions(X, y, lambdas[3:4])[0]
    point = sj.screener(X, y).at(coef, lambdas[3])
    problem, anchor = point._anchor.anchor(point._problem, point._units, point.lam)
    closed_form = theorem_4.first_touch
    monkeypatch.setattr(theorem_4, "first_touch", lambda *x: factor * closed_form(*x))
    found = jax.jit(lambda *x: theorem_4.removal_lambda.fun(*x))(problem, anchor)
    assert_allclose(point._units.lambdas_out(found), point.sure_removal(), rtol=1e-6)


@pytest.mark.slow
def test_a_lane_gets_the_same_answer_alone_and_in_chunks():
    (X, *rest), _ = steps()
    alone = jax.jit(answers)(X, *lane(rest, LANES - 1))
    chex.assert_trees_all_close(lane(of_batch("float64"), LANES - 1), alone, atol=1e-6)
    chunked = sj.batched(lambda y, coef, lam: sj.screen(X, y, coef, lam, 0.9 * lam))(*rest)
    assert_array_equal(chunked, of_batch("float64")["kept"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [sj.sure_removal, lambda *x: sj.sasvi_bounds(*x, 0.8 * x[3])[0]]
)
def test_a_batch_has_the_derivative_of_finite_differences(function):
    X, Y, coef, lam = steps()[0]
    direction = np.random.default_rng(1).normal(size=X.shape)

    def total(t):  # from an inexact estimate, where no feature is at a kink
        moved = X + t * direction, (1 + t) * Y, 0.99 * coef, lam
        return jnp.sum(jax.vmap(function, SHARED_X)(*moved)[:4])

    value_and_slope = jax.jit(jax.value_and_grad(total))
    ahead, behind = (value_and_slope(step)[0] for step in (1e-7, -1e-7))
    assert value_and_slope(0.0)[1] == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-4)


def test_an_accelerator_takes_all_lanes_at_once():
    def loops(lanes, platform):
        shapes = (8, COLUMNS), (lanes, 8), (lanes, COLUMNS), (lanes,)
        types = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
        traced = jax.jit(jax.vmap(sj.sure_removal, SHARED_X)).trace(*types)
        return traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.while")

    assert loops(LANES, "cuda") == 1  # the bisection
    assert loops(LANES, "cpu") > loops(2, "cpu")


@pytest.mark.parametrize("name", ["screen", "sasvi_bounds", "sure_removal"])
def test_batched_plans_by_the_types_of_the_real_result(name):
    X, y, _ = problems.regression()
    rest = np.zeros(problems.P), *(2.0, 1.0)[: 1 if name == "sure_removal" else 2]
    call, types = lambda y: getattr(sj, name)(X, y, *rest), jax.ShapeDtypeStruct(y.shape, y.dtype)
    real = jax.tree.leaves(jax.eval_shape(call, types))
    cost = cost_of_lane(call, types)
    assert cost.seconds > 0
    assert cost.result_bytes == sum(each.size * each.dtype.itemsize for each in real)
