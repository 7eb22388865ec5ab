"""`screener`, its points and `duality_gap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import group_reference
import problems
import reference
import sasvi_jax as sj
from checks import slow
from problems import N, P

pytestmark = pytest.mark.optimized

X, Y, LAMBDAS = problems.regression()
EXACT = reference.lars_solutions(X, Y, LAMBDAS)
COEF, LAM1, LAM2 = EXACT[5], LAMBDAS[5], LAMBDAS[6]
ESTIMATES = np.stack(list(problems.estimates(np.random.default_rng(0), COEF).values()))


def products(coef):
    return {"fitted": X @ coef, "correlation": (Y - X @ coef) @ X}


@pytest.mark.parametrize("given", [(), ("fitted", "correlation"), slow(("correlation",))], ids=str)
def test_a_point_has_the_bounds_of_the_paper(given):
    point = sj.screener(X, Y).at(COEF, LAM1, **{name: products(COEF)[name] for name in given})
    expected = reference.theorem_3(X, Y, COEF, LAM1, LAM2)[:2]
    assert_allclose(point.bounds(LAM2), expected, atol=1e-5)
    assert_array_equal(point.keep(LAM2), expected.max(axis=0) > 1 - 1e-5)
    assert_array_equal(point.keep(), COEF != 0)


def test_the_gap_of_any_estimate_is_numpys():
    expected = reference.lasso_gaps(X, Y, np.full(len(ESTIMATES), LAM1), ESTIMATES)
    screener = sj.screener(X, Y)
    for gap in (lambda b: sj.duality_gap(X, Y, b, LAM1), lambda b: screener.at(b, LAM1).gap):
        gaps = np.asarray(jax.vmap(gap)(ESTIMATES))
        assert np.all(gaps >= expected)
        assert_allclose(gaps, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("loss", ["squared", slow("logistic"), slow("poisson"), slow("multitask")])
def test_a_point_is_in_the_callers_units(loss):
    rng, tasks = np.random.default_rng(0), (2,) * (loss == "multitask")
    wide, w = 2.0**70 * (X + 3), rng.uniform(0.5, 2, N)
    y = {"logistic": Y > 0, "poisson": np.abs(Y)}.get(loss, 1e30 * rng.normal(9, 1, (N, *tasks)))
    coef = rng.normal(size=(P, *tasks)) * np.abs(y).max() / 2.0**77
    screener = sj.screener(wide, y, loss=loss, sample_weight=w, fit_intercept=True)
    point = screener.at(coef, 3.0)

    fitted, intercept = wide @ coef, 0.0
    mean = {"logistic": special.expit, "poisson": np.exp}.get(loss, lambda linear: linear)
    for _ in range(300):
        intercept += w @ (y - mean(fitted + intercept)) / w.sum() / (1 + 3 * (loss == "poisson"))
    residual = y - mean(fitted + intercept)
    expected = {
        "coef": coef,
        "lam": 3.0,
        "fitted": fitted,
        "residual": residual,
        "correlation": (wide.T * w) @ residual,
        "column_norms": np.sqrt(w @ (wide - w @ wide / w.sum()) ** 2),
    }
    given = screener.at(coef, 3.0, fitted=fitted, correlation=expected["correlation"])
    for name, value in expected.items():
        for each in (point, given):
            assert_allclose(getattr(each, name), value, atol=1e-9 * np.abs(value).max())


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_given_both_products_nothing_reads_x(loss):
    def everything(screener):
        point = screener.at(COEF, LAM1, **products(COEF))
        return point.bounds(), point.survivors(9), point.sure_removal(), point.gap, point.residual

    screener = jax.eval_shape(lambda: sj.screener(X, Y > 0, loss=loss))
    program = jax.jit(everything).lower(screener).as_text()
    assert f"{N}x{P}x" not in program


@pytest.mark.parametrize("size", [2, 12, slow(P + 5)])
def test_survivors_are_the_kept_or_the_likeliest(size):
    point = sj.screener(X, Y).at(COEF, LAM1)
    bound = np.maximum(*point.bounds(LAMBDAS[9]))
    order = np.lexsort((-bound, -np.abs(COEF) * np.linalg.norm(X, axis=0)))
    count = np.sum(bound >= 1)
    assert 2 < np.count_nonzero(COEF) < 12 < count
    expected = np.pad(np.sort(order[: min(size, count)]), (0, max(size - count, 0)))
    expected[count:] = P
    indices, found = point.survivors(size, LAMBDAS[9])
    assert found == count
    assert_array_equal(indices, expected)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "multitask"])
def test_survivors_come_in_whole_groups(loss):
    X, y = group_reference.grouped(loss=loss)
    labels = np.arange(X.shape[1]) if loss == "multitask" else group_reference.LABELS
    model = group_reference.GroupModel(X, y, loss, labels)
    lam = 0.5 * np.max(model.norms(X.T @ y) / model.v)
    options = {"loss": loss} | ({} if loss == "multitask" else {"groups": labels})
    coef = np.zeros((X.shape[1], *y.shape[1:]))
    point = sj.screener(sparse.csc_array(X), y, **options).at(coef, lam)
    indices, count = map(np.asarray, point.survivors(17))
    chosen = indices[indices < len(labels)]
    assert count == np.sum(point.keep()) > 17 >= len(chosen) > 7
    assert_array_equal(chosen, np.flatnonzero(np.isin(labels, labels[chosen])))
    assert point.gap == pytest.approx(model.gap(lam, coef))


@pytest.mark.slow
@pytest.mark.parametrize("rule", problems.RULES)
def test_every_rule_keeps_what_its_bounds_say(rule):
    point = sj.screener(X, Y).at(COEF, LAM1)
    assert_array_equal(point.keep(LAM2, rule=rule), np.maximum(*point.bounds(LAM2, rule=rule)) >= 1)


@pytest.mark.parametrize("dtype", ["float32", slow("float64")])
def test_screening_at_every_step_of_a_scan_is_safe(dtype):
    step_size = np.asarray(1 / np.linalg.norm(X, 2) ** 2, dtype)

    @jax.jit
    def descend(X, y, lam):
        screener = sj.screener(X, y)

        def step(point, _):
            moved = point.coef + step_size * point.correlation
            coef = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - step_size * lam, 0) * point.keep()
            point = screener.at(coef, lam, fitted=X @ coef, correlation=(y - X @ coef) @ X)
            return point, point.keep()

        return jax.lax.scan(step, screener.at(jnp.zeros(P, dtype), lam), length=600)[1]

    kept = np.asarray(descend(*problems.as_dtype(dtype, X, Y, LAM1)))
    assert kept[:, COEF != 0].all()
    assert kept[-1].sum() <= 2 * np.count_nonzero(COEF) < kept[0].sum()


def test_products_prove_nothing_of_what_the_model_forbids():
    screener = sj.screener(X, Y, positive=True)
    point = screener.at(-np.abs(COEF), LAM1, **products(-np.abs(COEF)))
    assert point.keep().all()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_gap_bounds_the_excess_under_every_option(loss):
    X, y, _ = (problems.regression if loss == "squared" else problems.classification)(p=20)
    X[:, 7] = 0
    options = problems.model_options(set(problems.OPTIONS) - {"standardize"}, p=20)
    model = reference.Model(X, y, loss, **options)
    lam = 0.3 * model.lambda_max()
    (coef,), (intercept,) = model.solve([lam])
    gap = jax.jit(lambda b, b0: sj.duality_gap(X, y, b, lam, intercept=b0, loss=loss, **options))
    assert 0 <= gap(coef, intercept) < 1e-9
    for j, change, miss in [(5, 0.1, 0), (0, 0.01, 0), (7, 0.5, 0), (5, 0, 0.3), (5, 0.1, -2)]:
        moved = coef + change * np.eye(20)[j]
        excess = model.objectives(lam, moved, intercept + miss)
        excess = (excess - model.objectives(lam, coef, intercept)) / model.null_objective()
        assert (
            excess <= gap(moved, intercept + miss) < (np.inf if change and j != 7 else 3 * excess)
        )
    for forbidden in (coef - 9 * np.eye(20)[5], coef + np.eye(20)[2]):
        assert gap(forbidden, intercept) == np.inf
    assert np.isnan(gap(coef * np.nan, intercept))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_gap_of_a_result_is_its_own(dtype):
    wide, y, lam = problems.as_dtype(dtype, X + 5, Y + 9, LAM1)
    fit = sj.lasso(wide, y, lam, fit_intercept=True, solver="ista", fixed_steps=9, tol=1.0)
    gap = sj.duality_gap(wide, y, fit.coef, lam, intercept=fit.intercept, fit_intercept=True)
    assert gap.dtype == dtype
    assert gap == pytest.approx(float(fit.gap), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("names", [(), problems.SIGNED_OPTIONS], ids=["plain", "options"])
def test_the_gap_has_its_derivative(loss, names):
    y, options = (
        {"logistic": Y > 0, "poisson": np.abs(Y)}.get(loss, Y),
        problems.model_options(names),
    )
    if names:
        options["penalty_weight"][:2] = 1  # a bound on their projection is not differentiated

    def gap(scale, lam):
        return sj.screener(X, y, loss=loss, **options).at(scale * COEF, lam).gap

    with_slope = jax.jit(jax.value_and_grad(gap))
    for lam in (0.1 * LAM1, 100 * LAM1):  # the residual is scaled down, or is feasible as it is
        ahead, behind = (with_slope(0.3 + step, lam)[0] for step in (1e-6, -1e-6))
        assert with_slope(0.3, lam)[1] == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)
        assert np.isfinite(with_slope(0.0, lam)[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.at(COEF[1:], LAM1), "coef must have shape"),
        (lambda s: s.at(COEF, -1.0), "lam must be positive"),
        (lambda s: s.at(COEF, LAM1, fitted=COEF), "fitted must have shape"),
        (lambda s: s.at(COEF, LAM1, correlation=np.nan * COEF), "correlation must be finite"),
        (lambda s: s.at(COEF, LAM1).keep(0.0), "lam2 must be positive"),
        (lambda s: s.at(COEF, LAM1).bounds(rule="sasv"), "rule must be one of"),
        (lambda s: s.at(COEF, LAM1).survivors(0), "size must be at least 1"),
        (lambda s: jax.vmap(lambda b: s.at(b, LAM1))(ESTIMATES).keep(), "under jax.vmap"),
        (lambda s: sj.screener(np.nan * X, Y), "X must be finite"),
        (lambda s: sj.duality_gap(X, Y, COEF, LAM1, intercept=1.0), "fit_intercept"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sj.screener(X, Y))
