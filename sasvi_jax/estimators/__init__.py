"""scikit-learn estimators on top of the solver.

They take scikit-learn's `alpha`, which is λ over the number of samples, and return NumPy arrays.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "sasvi_jax.estimators needs scikit-learn: pip install 'sasvi-jax[estimators]'",
        name=error.name,
    ) from error

from sasvi_jax.estimators._classifiers import SparseLogisticRegression, SparseLogisticRegressionCV
from sasvi_jax.estimators._coder import SparseCoder, sparse_encode
from sasvi_jax.estimators._grouped import GroupLasso, GroupLassoCV
from sasvi_jax.estimators._multitask import (
    MultiTaskElasticNet,
    MultiTaskElasticNetCV,
    MultiTaskLasso,
    MultiTaskLassoCV,
)
from sasvi_jax.estimators._poisson import SparsePoissonRegression, SparsePoissonRegressionCV
from sasvi_jax.estimators._regressors import ElasticNet, ElasticNetCV, Lasso, LassoCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "GroupLassoCV",
    "Lasso",
    "LassoCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "SparseCoder",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
    "SparsePoissonRegression",
    "SparsePoissonRegressionCV",
    "sparse_encode",
]
