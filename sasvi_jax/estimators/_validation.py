"""scikit-learn's checks of X, y and weights, with sparse entries read as the core reads them."""

from numbers import Number
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from sasvi_jax._inputs.model import with_ignored_rows_filled
from sasvi_jax._inputs.sparse_entries import check_indices, merged_entries
from sasvi_jax._inputs.stand_in import require_observations

_SPARSE_FORMATS = ["csc", "csr", "coo"]


def validate_for_fit(
    estimator: Any, X: Any, y: Any, sample_weight: Any = None, **options: Any
) -> tuple[Any, Any]:
    require_observations(X, "an estimator", "Fit them with sasvi_jax.lasso or lasso_path")
    dtypes = [np.float64, np.float32]
    X, y = _safe_to_cast(X), finite_where_ignored(y, sample_weight)
    return validate_data(estimator, X, y, accept_sparse=_SPARSE_FORMATS, dtype=dtypes, **options)


def validate_for_prediction(estimator: Any, X: Any) -> Any:
    return validate_data(estimator, _safe_to_cast(X), accept_sparse=_SPARSE_FORMATS, reset=False)


def checked_sample_weight(sample_weight: Any, n: int) -> Float[np.ndarray, " n"]:
    if sample_weight is None:
        return np.ones(n)
    if isinstance(sample_weight, Number):
        sample_weight = np.full(n, sample_weight)
    weights = checked_weights(sample_weight, "sample_weight", n)
    if not weights.any():
        raise ValueError("sample_weight is zero for every sample")
    return weights


def checked_weights(
    given: Any, name: str, size: int, allow_inf: bool = False
) -> Float[np.ndarray, " size"]:
    weights = checked_vector(given, name, size, allow_inf)
    if not (weights >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN")
    return weights


def checked_vector(
    given: Any, name: str, size: int, allow_inf: bool = False
) -> Float[np.ndarray, " size"]:
    values = check_array(
        given, ensure_2d=False, dtype=np.float64, ensure_all_finite=not allow_inf, input_name=name
    )
    if values.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {values.shape}")
    return values


def finite_where_ignored(given: Any, sample_weight: Any) -> Any:
    """A row of weight 0 may hold NaN or infinity. Any other fault is left to the checks."""
    if sample_weight is None:
        return given
    values, weight = np.asarray(given), np.asarray(sample_weight)
    fits = weight.ndim == 1 and weight.shape == values.shape[:1] and weight.dtype.kind in "biuf"
    if not (fits and values.dtype.kind == "f") or np.isfinite(values).all():
        return given
    return with_ignored_rows_filled(np, values, weight)


def _safe_to_cast(X: Any) -> Any:
    """Cast to floats as they are, repeated booleans would become counts."""
    if not sparse.issparse(X) or X.ndim != 2:
        return X
    check_indices(X)
    return merged_entries(X) if X.dtype.kind in "biu" else X
