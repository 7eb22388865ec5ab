"""Certified, differentiable Lasso paths with safe screening, in pure JAX."""

from sasvi_jax._fit.api import (
    lasso,
    lasso_path,
    logistic,
    logistic_path,
    multitask_lasso,
    multitask_lasso_path,
    poisson,
    poisson_path,
)
from sasvi_jax._fit.batched import batched
from sasvi_jax._fit.diagnosis import ConvergenceWarning
from sasvi_jax._fit.gap import duality_gap
from sasvi_jax._fit.grid import lambda_grid, lambda_max
from sasvi_jax._fit.result import CompactResult, PathResult, Status
from sasvi_jax._fit.until import lasso_until
from sasvi_jax._inputs.moments import from_moments
from sasvi_jax._inputs.prepared import GramDesign, gram_design
from sasvi_jax._inputs.sparse import sparse_design
from sasvi_jax._problem.sparse import SparseDesign
from sasvi_jax._screening.api import sasvi_bounds, screen, screener, sure_removal
from sasvi_jax._screening.point import ScreeningPoint
from sasvi_jax._screening.screener import Screener
from sasvi_jax._selection.criteria import InformationCriteria, information_criteria
from sasvi_jax._selection.cross_validation import CrossValidation, cross_validate
from sasvi_jax._selection.refit import refit

__version__ = "0.4.0"

__all__ = [
    "CompactResult",
    "ConvergenceWarning",
    "CrossValidation",
    "GramDesign",
    "InformationCriteria",
    "PathResult",
    "Screener",
    "ScreeningPoint",
    "SparseDesign",
    "Status",
    "batched",
    "cross_validate",
    "duality_gap",
    "from_moments",
    "gram_design",
    "information_criteria",
    "lambda_grid",
    "lambda_max",
    "lasso",
    "lasso_path",
    "lasso_until",
    "logistic",
    "logistic_path",
    "multitask_lasso",
    "multitask_lasso_path",
    "poisson",
    "poisson_path",
    "refit",
    "sasvi_bounds",
    "screen",
    "screener",
    "sparse_design",
    "sure_removal",
]
