"""Derivatives of solutions and bounds, against closed forms and finite differences."""

from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import problems
import reference
import sasvi_jax as sj
from checks import float64_of_shape, slow, temporary_bytes
from problems import L, N, P

PROBE = np.random.default_rng(9).normal(size=(L, P))


def probed(X, y, lambdas, probe, **options):
    """A linear function of the whole path."""
    result = sj.lasso_path(X, y, lambdas, **options)
    return jnp.vdot(result.to_dense() if "max_nonzero" in options else result.coef, probe)


@cache
def path_gradient(**options):
    return jax.jit(jax.grad(partial(probed, **options), argnums=(0, 1, 2)))


def closed_form_gradient(X, y, lambdas, probe):
    """The gradient of `probed`, from β_S = (X_SᵀX_S)⁻¹(X_Sᵀy − λ sign β_S)."""
    by_x, by_y, by_lambda = np.zeros_like(X), np.zeros_like(y), np.zeros_like(lambdas)
    for step, coef in enumerate(reference.lars_solutions(X, y, lambdas)):
        support = coef != 0
        columns = X[:, support]
        adjoint = np.linalg.solve(columns.T @ columns, probe[step, support])
        by_x[:, support] += np.outer(y - X @ coef, adjoint)
        by_x[:, support] -= np.outer(columns @ adjoint, coef[support])
        by_y += columns @ adjoint
        by_lambda[step] = -adjoint @ np.sign(coef[support])
    return by_x, by_y, by_lambda


def assert_gradients_close(gradients, expected, tolerance=1e-6):
    for gradient, value in zip(gradients, expected, strict=True):
        assert_allclose(gradient, value, atol=tolerance * np.abs(value).max())


@pytest.mark.parametrize(
    "options", [{}, slow({"solver": "fista", "tol": 1e-13}), slow({"max_nonzero": N})], ids=str
)
def test_gradient_is_the_closed_form(options):
    X, y, lambdas = problems.regression()
    arguments = (X, y, np.random.default_rng(0).permutation(lambdas), PROBE)
    assert_gradients_close(path_gradient(**options)(*arguments), closed_form_gradient(*arguments))


@pytest.mark.slow
def test_gradient_in_float32():
    arguments = (*problems.regression(), PROBE)
    gradients = path_gradient()(*problems.as_dtype("float32", *arguments))
    chex.assert_type(list(gradients), np.float32)
    assert_gradients_close(gradients, closed_form_gradient(*arguments), 1e-2)


@pytest.mark.slow
def test_gradient_on_a_support_of_hundreds():
    rng = np.random.default_rng(0)
    X = problems.design(rng, 300, 400)
    y = problems.response(rng, X, nonzeros=400)
    arguments = (X, y, np.abs(y @ X).max() * np.array([0.7, 0.03]), rng.normal(size=(2, 400)))
    expected = closed_form_gradient(*arguments)
    assert expected[0].any(axis=0).sum() > 200
    assert_gradients_close(path_gradient()(*arguments), expected)


@pytest.mark.slow
def test_jacobians_and_hessian_of_one_solution():
    X, y, lambdas = problems.regression()
    lam = lambdas[-3]
    coef = reference.lars_solutions(X, y, [lam])[0]
    support = coef != 0
    inverse = np.linalg.inv(X[:, support].T @ X[:, support])
    expected = np.zeros((P, N + 1))
    expected[support] = inverse @ np.column_stack([X[:, support].T, -np.sign(coef[support])])

    def solution(y_and_lam):
        return sj.lasso(X, y_and_lam[:-1], y_and_lam[-1]).coef

    point = np.append(y, lam)
    assert_allclose(jax.jacfwd(solution)(point), expected, atol=1e-8)
    assert_allclose(jax.jacrev(solution)(point), expected, atol=1e-8)
    hessian = jax.hessian(lambda point: jnp.sum(solution(point) ** 2) / 2)(point)
    assert_allclose(hessian, expected.T @ expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "names"), [("squared", problems.OPTIONS), ("logistic", problems.SIGNED_OPTIONS)]
)
def test_first_and_second_derivatives_in_every_input_against_finite_differences(loss, names):
    X, y, _ = (problems.regression if loss == "squared" else problems.classification)(p=40)
    options = problems.model_options(names, p=40)
    options["sample_weight"] += 0.1
    lambdas = reference.Model(X, y, loss, **options).lambda_max() * np.array([1.2, 0.6, 0.2])
    inputs = {"X": X, "lambdas": lambdas} | ({"y": y} if loss == "squared" else {})
    inputs |= {name: options.pop(name) for name in ("sample_weight", "penalty_weight", "l1_ratio")}
    fixed = options | ({} if loss == "squared" else {"y": y})
    start = reference.Model(**_without(inputs, "lambdas"), loss=loss, **fixed).solve(lambdas)
    probe = PROBE[:3, :40]
    path = sj.lasso_path if loss == "squared" else sj.logistic_path

    def ours(inputs):
        result = path(**inputs, **fixed, tol=1e-13)
        return jnp.vdot(result.coef, probe) + result.intercept.sum()

    def exact(direction, step):
        moved = {name: value + step * direction[name] for name, value in inputs.items()}
        model = reference.Model(**_without(moved, "lambdas"), loss=loss, **fixed)
        solutions = map(model.refine, moved["lambdas"], *start)
        return sum(coef @ row + b for (coef, b), row in zip(solutions, probe, strict=True))

    derivatives = jax.jit(lambda direction: jax.jvp(jax.grad(ours), (inputs,), (direction,)))
    rng = np.random.default_rng(0)
    # Relative changes, so that a penalty weight of 0 or inf stays what it is.
    changes = {
        name: np.nan_to_num(value, posinf=0) * rng.normal(size=np.shape(value))
        for name, value in inputs.items()
    }
    for moving in [*([name] for name in inputs), list(inputs)]:
        direction = {
            name: np.asarray(change * (name in moving)) for name, change in changes.items()
        }
        first, second = (
            sum(np.vdot(tree[name], direction[name]) for name in inputs)
            for tree in derivatives(direction)
        )
        below, middle, above = (exact(direction, step) for step in (-1e-4, 0, 1e-4))
        assert first == pytest.approx((above - below) / 2e-4, rel=1e-4), moving
        assert second == pytest.approx((above - 2 * middle + below) / 1e-8, rel=1e-3, abs=1e-3), (
            moving
        )


def _without(mapping, key):
    return {name: value for name, value in mapping.items() if name != key}


@pytest.mark.slow
@pytest.mark.parametrize("order", ["vmap of grad", "grad of vmap"])
def test_composes_with_vmap(order):
    X, y, lambdas = problems.regression()
    ys = np.stack([y, y[::-1], 0.5 * y])

    def one(y):
        return probed(X, y, lambdas, PROBE)

    if order == "vmap of grad":
        gradients = jax.jit(jax.vmap(jax.grad(one)))(ys)
    else:
        gradients = jax.grad(lambda ys: jax.jit(jax.vmap(one))(ys).sum())(ys)
    assert_gradients_close(gradients, [closed_form_gradient(X, y, lambdas, PROBE)[1] for y in ys])


@pytest.mark.slow
def test_gradient_through_a_sparse_design():
    X, y, lambdas = problems.regression()
    X *= np.abs(X) > 1
    design = sj.sparse_design(sparse.csc_array(X))
    gradients = jax.jit(jax.grad(probed, argnums=(1, 2)))(design, y, lambdas, PROBE)
    assert_gradients_close(gradients, closed_form_gradient(X, y, lambdas, PROBE)[1:])


@pytest.mark.parametrize("case", ["above lambda_max", "zero y", "zero X"])
def test_gradient_of_a_zero_solution_is_zero(case):
    X, y, lambdas = problems.regression()
    X, y = X * (case != "zero X"), y * (case != "zero y")
    for gradient in path_gradient()(X, y, lambdas + lambdas[0], PROBE):
        assert_array_equal(gradient, 0)


def test_gradient_is_finite_at_lambda_max():
    X, y, _ = problems.regression()
    chex.assert_tree_all_finite(path_gradient()(X, y, np.full(L, np.abs(y @ X).max()), PROBE))


def test_zero_columns_do_not_disturb_the_gradient():
    X, y, lambdas = problems.regression()
    X[:, ::2] = 0
    arguments = (X, y, lambdas, PROBE)
    assert_gradients_close(path_gradient()(*arguments), closed_form_gradient(*arguments))


@pytest.mark.parametrize("options", [{}, slow({"solver": "fista", "tol": 1e-13})], ids=str)
def test_predictions_have_the_right_gradient_with_duplicate_columns(options):
    one_copy, y, lambdas = problems.regression(p=P // 3)
    X = np.hstack([one_copy, one_copy, -one_copy])
    on_predictions = PROBE[:, :N]
    gradients = path_gradient(**options)(X, y, lambdas, on_predictions @ X)
    chex.assert_tree_all_finite(gradients)
    expected = closed_form_gradient(one_copy, y, lambdas, on_predictions @ one_copy)
    assert_gradients_close(gradients[1:], expected[1:], 1e-5)


@pytest.mark.slow
def test_gradient_needs_no_array_of_p_by_p_or_of_x_for_each_lambda():
    n, p, num = 250, 100_000, 50
    shapes = [float64_of_shape(*shape) for shape in [(n, p), (n,), (num,), (num, p)]]
    assert temporary_bytes(jax.grad(probed, argnums=(0, 1, 2)), *shapes) < 4 * (8 * n * p)


def screening_step(noise):
    X, y, lambdas = problems.regression(n=10, p=24)
    coef = reference.lars_solutions(X, y, [lambdas[6]])[0]
    coef *= 1 + noise * np.random.default_rng(0).normal(size=24)
    return [X, y, coef, lambdas[6], lambdas[8]]


SCREENING = {
    "sasvi_bounds": jax.jit(lambda arguments: jnp.concatenate(sj.sasvi_bounds(*arguments))),
    "sure_removal": jax.jit(lambda arguments: sj.sure_removal(*arguments[:4])),
}
JACOBIANS = {name: jax.jit(jax.jacrev(function)) for name, function in SCREENING.items()}


@pytest.mark.parametrize("name", SCREENING)
@pytest.mark.parametrize("moving", range(5), ids=["X", "y", "coef", "lam1", "lam2"])
@pytest.mark.slow
def test_screening_derivatives_against_finite_differences(name, moving):
    arguments = screening_step(noise=0.02)
    value = arguments[moving]
    direction = value * np.random.default_rng(1).normal(size=np.shape(value))

    def moved(step):
        return SCREENING[name](
            [*arguments[:moving], value + step * direction, *arguments[moving + 1 :]]
        )

    derivative = np.tensordot(JACOBIANS[name](arguments)[moving], direction, np.ndim(value))
    assert_allclose(derivative, (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-4, atol=1e-5)
    if moving < 3:
        assert np.count_nonzero(derivative) > 5


@pytest.mark.slow
@pytest.mark.parametrize("name", SCREENING)
@pytest.mark.parametrize(
    "case",
    ["exact", "zero coef", "parallel column", "zero column", "zero y", "no step", "lambda_max"],
)
def test_screening_derivatives_are_finite(name, case):
    X, y, coef, lam1, lam2 = screening_step(noise=0)
    match case:
        case "zero coef":
            coef = 0 * coef
        case "parallel column":
            coef = np.eye(24)[3] / 2
        case "zero column":
            X[:, np.argmin(coef != 0)] = 0
        case "zero y":
            y, coef = 0 * y, 0 * coef
        case "no step":
            lam2 = lam1
        case "lambda_max":
            coef, lam1 = 0 * coef, np.abs(y @ X).max()
            lam2 = lam1
    chex.assert_tree_all_finite(JACOBIANS[name]([X, y, coef, lam1, lam2]))
