"""No rule discards an active group, and no sure-removal λ is too low, for any model."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import problems
import reference
import sasvi_jax as sj
from group_reference import LABELS, GroupModel, group_options, grouped

pytestmark = pytest.mark.optimized

RATIOS = np.array([0.9, 0.8, 0.6, 0.55, 0.5, 0.4, 0.2, 0.19, 0.18, 0.15])
ANCHORS = (0, 2, 6)
MODELS = {
    "groups": ("squared", {"groups": LABELS}),
    "tasks": ("multitask", {}),
    "logistic groups": ("logistic", {"groups": LABELS, "fit_intercept": True}),
    "groups with options": ("squared", {"groups": LABELS} | group_options("squared")),
    "elastic net": ("squared", {"l1_ratio": 0.2, "standardize": True}),
    "logistic": ("logistic", {}),
    "logistic net": ("logistic", {"l1_ratio": 0.3, "fit_intercept": True}),
}


@cache
def solved(name, seed):
    """Exact solutions from the convex solver, and which features are active in them."""
    loss, options = MODELS[name]
    X, y = grouped(seed, problems.DESIGNS[seed % 4], loss)
    lambdas = problems.exact_in_float32(float(sj.lambda_max(X, y, loss=loss, **options)) * RATIOS)
    model = GroupModel(X, y, loss, **options)
    coef = model.solve(lambdas)[1]
    is_active = np.array([model.norms(row) > 1e-5 for row in coef])
    coef = coef * (is_active @ model.members)[..., None]
    return X, y, lambdas, coef if loss == "multitask" else coef[..., 0], is_active @ model.members


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", MODELS)
def test_nothing_active_is_ever_discarded(name, dtype):
    loss, options = MODELS[name]
    rules = ("sasvi", "gap_safe") if loss == "logistic" else problems.SAFE_RULES

    @jax.jit
    def screen_all(X, y, coef, lam1, lambdas):
        def at(lam2):
            given = X, y, coef, lam1, lam2
            kept = [sj.screen(*given, rule=rule, loss=loss, **options) for rule in rules]
            return kept, sj.sasvi_bounds(*given, loss=loss, **options)

        return *jax.lax.map(at, lambdas), sj.sure_removal(X, y, coef, lam1, loss=loss, **options)

    discarded = removed = 0
    for seed in range(4):
        X, y, lambdas, exact, is_active = solved(name, seed)
        for anchor in ANCHORS:
            for coef in problems.estimates(np.random.default_rng(seed), exact[anchor]).values():
                given = problems.as_dtype(dtype, X, y, coef, lambdas[anchor], lambdas)
                kept, (upper, lower), removal = jax.device_get(screen_all(*given))
                assert all(each[is_active].all() for each in kept)
                assert not (np.maximum(upper, lower) < 1)[is_active].any()
                is_removed = (lambdas[:, None] > removal) & (lambdas <= lambdas[anchor])[:, None]
                assert not (is_removed & is_active).any()
                discarded += (~kept[0][anchor + 1]).mean()
                removed += is_removed[anchor + 1].mean()
                if "groups" in options:
                    first = np.argmax(LABELS[:, None] == LABELS, axis=1)
                    assert_array_equal(removal, removal[first])
                    assert_array_equal(kept[0], kept[0][:, first])
    # At least the exact estimates must be of use.
    assert min(discarded, removed) > 4 * len(ANCHORS) / 2


def test_sasvi_keeps_fewer_groups_than_gap_safe():
    X, y, lambdas, exact, _ = solved("groups", 0)
    screen = partial(sj.screen, X, y, exact[2], lambdas[2], lambdas[5], groups=LABELS)
    sasvi, gap_safe = np.asarray(screen()), np.asarray(screen(rule="gap_safe"))
    assert sasvi.sum() < gap_safe.sum()


def test_one_logistic_fit_with_a_warm_start():
    X, labels, lambdas = problems.classification()
    result = sj.logistic(X, labels, lambdas[-1], warm_start=np.ones(problems.P))
    assert result.converged
    assert reference.logistic_gaps(X, labels, result.lambdas, result.coef) <= 1e-8
