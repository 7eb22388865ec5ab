"""Safety and strength of `screen` under the model options and the logistic loss."""

from functools import cache
from itertools import combinations_with_replacement

import jax
import numpy as np
import pytest
from scipy import special

import problems
import reference
import sasvi_jax as sj
from checks import slow
from problems import OPTIONS, SIGNED_OPTIONS

pytestmark = pytest.mark.optimized

ROWS, COLUMNS = 16, 24
RATIOS = np.array([1.0, 0.99, 0.8, 0.79, 0.5, 0.4999, 0.45, 0.1])
FIRST, SECOND = np.array(list(combinations_with_replacement(range(len(RATIOS)), 2))).T
WEIGHTS = ("sample_weight", "penalty_weight")


@cache
def population(loss, names):
    """Arguments of `screen` with axes (problem, estimate, step), and the features active at λ₂."""
    draw = problems.regression if loss == "squared" else problems.classification

    def one(seed):
        X, y, _ = draw(seed, ROWS, COLUMNS, problems.DESIGNS[seed % 4])
        X[:, ::2] *= -1  # some correlation is positive, so that λ_max is too
        if loss == "logistic":  # no unpenalised feature may separate the classes
            X[2:8], y[2:8] = X[8:14], 1 - y[8:14]
        options = problems.model_options(names, seed, ROWS, COLUMNS)
        weights = {
            name: problems.exact_in_float32(options[name]) for name in WEIGHTS if name in names
        }
        model = reference.Model(X, y, loss, **options | weights)
        lambdas = problems.exact_in_float32(model.lambda_max() * RATIOS)
        exact, _ = model.solve(lambdas)
        estimates = problems.estimates(np.random.default_rng(seed), exact[FIRST])
        coef = np.stack(list(estimates.values()))
        return (X, y, weights, coef, lambdas[FIRST], lambdas[SECOND]), exact[SECOND] != 0

    count = 12 if names else 40
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(one, range(count)))


@cache
def kept(loss, names, rule, dtype):
    """(problem, estimate, step, feature); the first estimate is the exact one."""

    def screen(X, y, weights, coef, lam1, lam2):
        options = problems.model_options(names) | weights
        return sj.screen(X, y, coef, lam1, lam2, rule=rule, loss=loss, **options)

    over_steps = jax.vmap(screen, in_axes=(None, None, None, 0, 0, 0))
    over_estimates = jax.vmap(over_steps, in_axes=(None, None, None, 0, None, None))
    arguments = jax.tree.map(lambda leaf: leaf.astype(dtype), population(loss, names)[0])
    return np.asarray(jax.jit(jax.vmap(over_estimates))(*arguments))


CASES = [
    *(slow("squared", (name,), "sasvi", "float64") for name in OPTIONS),
    *(slow("squared", SIGNED_OPTIONS, rule, "float64") for rule in problems.SAFE_RULES),
    ("squared", OPTIONS, "sasvi", "float64"),
    ("squared", OPTIONS, "sasvi", "float32"),
    ("logistic", (), "sasvi", "float64"),
    ("logistic", (), "sasvi", "float32"),
    ("logistic", (), "gap_safe", "float64"),
    slow("logistic", ("fit_intercept",), "sasvi", "float64"),
    slow("logistic", OPTIONS, "sasvi", "float64"),
]
every_case = pytest.mark.parametrize(
    ("loss", "names", "rule", "dtype"),
    CASES,
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else value,
)


@every_case
def test_no_active_feature_is_discarded(loss, names, rule, dtype):
    _, is_active = population(loss, names)
    assert not np.any(is_active[:, None] & ~kept(loss, names, rule, dtype))


@every_case
def test_a_short_step_from_the_solution_discards_many_zeros(loss, names, rule, dtype):
    _, is_active = population(loss, names)
    is_short = (RATIOS[SECOND] > 0.98 * RATIOS[FIRST]) & (RATIOS[SECOND] > 0.7)
    from_exact = kept(loss, names, rule, dtype)[:, 0]
    # SAFE's radius is at least about ‖Xβ‖, which unpenalised features keep large even at λ_max.
    limit = 0.75 if rule == "safe" else 0.5
    assert from_exact[:, is_short][~is_active[:, is_short]].mean() < limit


@pytest.mark.parametrize("rule", ["sasvi", "gap_safe"])
def test_logistic_rules_discard_what_the_gap_safe_sphere_does(rule):
    (X, y, _, coef, _, lam2), _ = population("logistic", ())
    keep = kept("logistic", (), rule, "float64")
    (steps,) = np.nonzero(RATIOS[SECOND] == RATIOS[FIRST])
    discards = 0
    for problem, estimate, step in np.ndindex(*keep.shape[:2], len(steps)):
        where = (problem, estimate, steps[step])
        lam = lam2[problem, steps[step]]
        must_go = reference.logistic_sphere_bounds(X[problem], y[problem], coef[where], lam) < 0.999
        assert not keep[where][must_go].any()
        discards += must_go.sum()
    assert discards > 10_000


def test_logistic_sasvi_discards_all_that_gap_safe_does_and_more():
    sasvi, sphere = (kept("logistic", (), rule, "float64") for rule in ("sasvi", "gap_safe"))
    assert not np.any(sasvi & ~sphere)
    assert sasvi.sum() < sphere.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "names", "dtype"),
    [
        ("squared", ("fit_intercept",), "float32"),
        ("squared", OPTIONS, "float32"),
        ("logistic", (), "float32"),
        ("logistic", OPTIONS, "float64"),
    ],
    ids=["intercept", "options", "logistic", "logistic-options"],
)
def test_the_callers_products_discard_no_active_feature(loss, names, dtype):
    """They are summed term by term in the dtype, which is about the worst order."""
    arguments, is_active = population(loss, names)
    X, y, weights, coef, lam1, lam2 = jax.tree.map(lambda leaf: leaf.astype(dtype), arguments)
    if "positive" in names:
        coef = np.where(np.isinf(weights["penalty_weight"])[:, None, None], 0, coef.clip(0))
    X_, y_ = X[:, None, None], y[:, None, None]
    w = weights.get("sample_weight", np.ones_like(y))[:, None, None]
    fitted = np.cumsum(X_ * coef[..., None, :], axis=-1)[..., -1]
    mean = special.expit if loss == "logistic" else np.asarray
    step = np.abs(fitted).max(axis=-1, keepdims=True) + np.abs(y).max() + 9
    intercept = 0 * step
    for _ in range(70 * ("fit_intercept" in names)):
        step /= 2
        intercept += step * np.sign(np.sum(w * (y_ - mean(fitted + intercept)), -1, keepdims=True))
    correlation = np.cumsum(X_ * (w * (y_ - mean(fitted + intercept)))[..., None], -2)[..., -1, :]

    def screen(X, y, weights, coef, fitted, correlation, lam1, lam2):
        screener = sj.screener(X, y, loss=loss, **problems.model_options(names) | weights)
        point = screener.at(coef, lam1, fitted=fitted, correlation=correlation)
        return point.keep(lam2), point.sure_removal() >= lam2

    over_steps = jax.vmap(screen, in_axes=(None, None, None, 0, 0, 0, 0, 0))
    over_estimates = jax.vmap(over_steps, in_axes=(None, None, None, 0, 0, 0, None, None))
    masks = jax.jit(jax.vmap(over_estimates))(X, y, weights, coef, fitted, correlation, lam1, lam2)
    is_short = (RATIOS[SECOND] > 0.98 * RATIOS[FIRST]) & (SECOND > FIRST)
    for mask in map(np.asarray, masks):
        assert not np.any(is_active[:, None] & ~mask)
        assert mask[:, 0, is_short][~is_active[:, is_short]].mean() < 0.5
