"""The group Lasso as scikit-learn estimators."""

from typing import Any

from sasvi_jax.estimators._parameters import arguments
from sasvi_jax.estimators._regressors import ElasticNet, ElasticNetCV
from sasvi_jax.estimators._squared_loss import Regressor
from sasvi_jax.estimators._training_set import TrainingSet, grouped_training_set


class _Grouped(Regressor):
    groups: Any
    group_sparsity: float = 0.0  # for estimators that were stored before they had it
    path = None  # the parents' would ignore the groups

    def _training_set(self, X: Any, y: Any, weights: Any) -> TrainingSet:
        data = grouped_training_set(X, y, weights, self.penalty_weight, self.groups)
        return data._replace(group_sparsity=float(self.group_sparsity) or None)


class GroupLasso(_Grouped, ElasticNet):  # type: ignore[misc]
    """Linear regression that keeps or drops whole groups of features.

    Minimises `‖y − Xβ − b‖² / (2n) + alpha · Σ_g v_g (ρ‖β_g‖ + (1 − ρ)‖β_g‖² / 2)`, with
    ρ = `l1_ratio`.

    Parameters
    ----------
    groups : array of shape (n_features,) or int, default=1
        An integer or a string for each feature, or the size of groups of neighbouring features.
    group_sparsity : float in [0, 1), default=0
        With τ for this, a group's norm is τ‖β_g‖₁/√size + (1 − τ)‖β_g‖, the sparse group Lasso.
    penalty_weight : array of shape (n_groups,), default=None
        v, in the order of the sorted labels. None is the square root of each group's size.
    alpha, l1_ratio, fit_intercept, max_iter, tol, warm_start, standardize
        As in `ElasticNet`, and so are the attributes.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        groups: Any = 1,
        group_sparsity: float = 0.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        super().__init__(**arguments(locals(), "groups", "group_sparsity"))
        self.groups = groups
        self.group_sparsity = group_sparsity


class GroupLassoCV(_Grouped, ElasticNetCV):  # type: ignore[misc]
    """`GroupLasso` with alpha and l1_ratio chosen as `ElasticNetCV` does.

    The parameter `groups` is of features. The `groups` of `fit` is of samples, for the splitter.
    """

    def __init__(
        self,
        *,
        groups: Any = 1,
        group_sparsity: float = 0.0,
        l1_ratio: Any = 1.0,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        standardize: bool = False,
        penalty_weight: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(**arguments(locals(), "groups", "group_sparsity"))
        self.groups = groups
        self.group_sparsity = group_sparsity
