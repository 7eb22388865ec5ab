"""The limits of `lasso_until`, checked."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree import static
from jaxtyping import Array, Bool

from sasvi_jax._inputs.arrays import positive_array, require, shaped_array
from sasvi_jax._inputs.settings import check_max_features
from sasvi_jax._problem.data import Data
from sasvi_jax._problem.loss import Scalar
from sasvi_jax._problem.units import Units, reciprocal

_RESOLUTION = {"float32": 1e-6, "float64": 1e-8}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Until:
    """None stands for a limit that is not given."""

    residual_norm: Scalar | None
    l1_norm: Scalar | None
    min_lambda: Scalar | None
    max_features: int | None = static()
    resolution: float = static()  # of the data; the path ends where its fit moves by less

    def in_units(self, units: Units) -> "Until":
        return replace(
            self,
            residual_norm=jax.tree.map(lambda norm: norm * units.y, self.residual_norm),
            l1_norm=jax.tree.map(lambda norm: norm * units.y * reciprocal(units.l1), self.l1_norm),
            min_lambda=jax.tree.map(units.lambdas_in, self.min_lambda),
        )

    @property
    def is_valid(self) -> Bool[Array, ""]:
        valid = jnp.all(jnp.array([limit >= 0 for limit in jax.tree.leaves(self)], bool))
        if self.min_lambda is None:
            return valid
        return valid & (self.min_lambda > 0) & (self.min_lambda < jnp.inf)


def check_limits(
    data: Data, max_features: Any, residual_norm: Any, l1_norm: Any, min_lambda: Any
) -> Until:
    if all(limit is None for limit in (max_features, residual_norm, l1_norm, min_lambda)):
        raise TypeError("give a limit: max_features, residual_norm, l1_norm or min_lambda")
    for name, option in ("l1_ratio", data.model.l1_ratio), ("groups", data.model.groups):
        if option is not None:
            raise ValueError(
                f"lasso_until is not offered with {name}, since that path is not piecewise linear; "
                "lasso_path can stop at max_features on a grid"
            )

    def norm(name: str, value: Any) -> Scalar | None:
        if value is None:
            return None
        checked = shaped_array(name, value, (), data.y.dtype)
        require(name, checked, lambda limit: limit >= 0, "be at least 0")
        return checked

    max_features = check_max_features(max_features, data)
    if min_lambda is not None:
        min_lambda = positive_array("min_lambda", min_lambda, (), data.y.dtype)
    norms = norm("residual_norm", residual_norm), norm("l1_norm", l1_norm)
    return Until(*norms, min_lambda, max_features, _RESOLUTION[data.y.dtype.name])
