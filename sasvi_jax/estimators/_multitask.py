"""Many targets with one support, with the interface of the namesakes in `sklearn.linear_model`."""

from typing import Any

import numpy as np
from jaxtyping import Float
from sklearn.utils import Tags

from sasvi_jax.estimators._parameters import arguments
from sasvi_jax.estimators._paths import lasso_path
from sasvi_jax.estimators._regressors import ElasticNet, ElasticNetCV
from sasvi_jax.estimators._squared_loss import SharedSupport
from sasvi_jax.estimators._validation import validate_for_fit


class _MultiTask(SharedSupport):
    def _validate(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, Float[np.ndarray, "n targets"]]:
        X, y = validate_for_fit(self, X, y, sample_weight, multi_output=True, y_numeric=True)
        if y.ndim == 1:
            single = type(self).__name__.replace("MultiTask", "")
            raise ValueError(f"For mono-task outputs, use {single}")
        return X, y

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


class MultiTaskElasticNet(_MultiTask, ElasticNet):
    """In place of scikit-learn's `MultiTaskElasticNet`.

    Minimises `‖Y − XB − b‖² / (2n) + alpha · Σⱼ (l1_ratio · ‖Bⱼ‖ + (1 − l1_ratio) · ‖Bⱼ‖² / 2)`,
    where Bⱼ holds feature j's coefficients for all targets. Parameters and attributes are those
    of `ElasticNet`; `dual_gap_` and `n_iter_` are single numbers.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        super().__init__(**arguments(locals()))


class MultiTaskLasso(MultiTaskElasticNet):
    """`MultiTaskElasticNet` with `l1_ratio` fixed at 1."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        super().__init__(**arguments(locals()), l1_ratio=1.0)


class MultiTaskElasticNetCV(_MultiTask, ElasticNetCV):
    """`MultiTaskElasticNet` with alpha and l1_ratio chosen as `ElasticNetCV` does."""

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        super().__init__(**arguments(locals()))


class MultiTaskLassoCV(MultiTaskElasticNetCV):
    """`MultiTaskElasticNetCV` with `l1_ratio` fixed at 1."""

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
        standardize: bool = False,
        penalty_weight: Any = None,
    ) -> None:
        super().__init__(**arguments(locals()), l1_ratio=1.0)
