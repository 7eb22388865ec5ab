"""One small problem for each kind of route, and the route that a call gets."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import problems
import sasvi_jax as sj
from sasvi_jax._inputs.data import check_data
from sasvi_jax._path.route import Workload, plan_route
from sasvi_jax._problem.build import build_problem

LANES = 8
_STATIC_STEPS = "fixed_steps", "max_kept"


def route_of(X, y, work=Workload(), loss="squared", **model):  # noqa: B008
    stages, data = [], check_data(X, y, model, loss)
    jax.eval_shape(lambda data: stages.extend(plan_route(build_problem(data)[0], work)), data)
    return ", ".join(map(str, stages))


class Case(NamedTuple):
    X: np.ndarray
    Y: np.ndarray  # a row for each lane
    lambdas: np.ndarray
    options: dict
    has_gram: bool = False
    needs_fallback: bool = False  # in float64

    def design(self):
        return sj.gram_design(self.X) if self.has_gram else self.X

    def fit(self, **more):
        X, function = self.design(), sj.lasso_path if self.lambdas.ndim else sj.lasso
        return lambda y: function(X, y, self.lambdas, **self.options, **more)

    def route(self):
        options = {name: x for name, x in self.options.items() if name not in _STATIC_STEPS}
        work = Workload(options.pop("solver", "auto"), self.lambdas.size, LANES)
        return route_of(self.design(), self.Y[0], work, **options)


def _case(n, p, kind, ratios, dtype, has_gram=False, needs_fallback=False, **options):
    rng = np.random.default_rng(1)
    X = problems.design(rng, n, p, "gaussian" if kind == "hard" else kind)
    X = problems.exact_in_float32(0.1 * X + rng.normal(size=(n, 1))) if kind == "hard" else X
    Y = np.stack([problems.response(rng, X, nonzeros=12) for _ in range(LANES)])
    lambdas = np.abs(Y @ X).max(axis=1).min() * np.asarray(ratios)
    return Case(*problems.as_dtype(dtype, X, Y, lambdas), options, has_gram, needs_fallback)


_PATH, _GROUPS = [0.5, 0.9, 0.2], np.arange(420) // 4
CASES = {
    "codes": partial(_case, 40, 60, "gaussian", 0.3, has_gram=True),
    "gram path": partial(_case, 40, 60, "gaussian", _PATH, has_gram=True),
    "wide codes": partial(_case, 20, 1100, "gaussian", 0.3),
    "rounds": partial(_case, 20, 900, "gaussian", _PATH),
    "block descent": partial(_case, 40, 420, "gaussian", _PATH, groups=_GROUPS),
    "newton": partial(_case, 20, 40, "gaussian", _PATH, groups=_GROUPS[:40]),
    "fista": partial(_case, 20, 40, "gaussian", _PATH, solver="fista"),
    "fixed steps": partial(
        _case, 20, 40, "gaussian", _PATH, solver="fista", fixed_steps=3000, max_kept=32
    ),
    "full slots": partial(
        _case, 600, 480, "gaussian", [0.5, 1e-6, 0.1], has_gram=True, needs_fallback=True
    ),
    "outgrown": partial(
        _case, 20, 900, "gaussian", [30, 3, 1000], needs_fallback=True, l1_ratio=0.001
    ),
    "hard groups": partial(
        _case, 40, 420, "hard", [0.2, 2e-3, 2e-4], needs_fallback=True, groups=_GROUPS
    ),
}
ROUTES = {
    "codes": "gram by pivots, else rounds by pivots with the Gram matrix",
    "gram path": "gram by pivots, else rounds by pivots with the Gram matrix",
    "wide codes": "gram by pivots without the Gram matrix, else rounds by pivots",
    "rounds": "rounds by pivots",
    "block descent": "rounds by block descent, else scan by newton",
    "newton": "scan by newton",
    "fista": "scan by fista",
    "fixed steps": "scan by fista",
    "full slots": "gram by pivots, else rounds by pivots with the Gram matrix",
    "outgrown": "rounds by pivots, else scan by fista",
    "hard groups": "rounds by block descent, else scan by newton",
}
# In float32 the ends of two grids are beyond the dtype.
IN_FLOAT32 = [
    (name, "float64" if name in ("full slots", "hard groups") else "float32") for name in CASES
]
# Under `jit` a program holds its fallbacks, so those of the other cases are parts of these.
WHOLE_PROGRAMS = [
    row for row in IN_FLOAT32 if row[0] not in ("gram path", "rounds", "block descent", "newton")
]


def gaps(case, coef):
    """NumPy's duality gaps, relative to the objective at zero, with a row for each lane."""
    X, Y, coef = (np.asarray(each, float) for each in (case.X, case.Y, coef))
    coef, ratio = coef.reshape(LANES, case.lambdas.size, -1), case.options.get("l1_ratio", 1)
    residual, lambdas = Y[:, None] - coef @ X.T, case.lambdas.reshape(-1, 1).astype(float)
    # The ridge term counts as further rows of X.
    pull = np.abs(residual @ X - (1 - ratio) * lambdas * coef)
    if "groups" in case.options:
        pull = np.linalg.norm(pull.reshape(*pull.shape[:2], -1, 4), axis=-1) / 2
    scale = 1 / np.maximum((pull / (ratio * lambdas)).max(-1), 1)
    squares = (residual**2).sum(-1) + (1 - ratio) * (lambdas * coef**2).sum(-1)
    dual = scale * (residual * Y[:, None]).sum(-1) - scale**2 * squares / 2
    return objectives(case, coef) - dual / ((Y**2).sum(-1)[:, None] / 2)


def objectives(case, coef):
    """Relative to that at zero, with a row for each lane."""
    X, Y, coef = (np.asarray(each, float) for each in (case.X, case.Y, coef))
    coef, ratio = coef.reshape(LANES, case.lambdas.size, -1), case.options.get("l1_ratio", 1)
    norms = np.abs(coef)
    if "groups" in case.options:
        norms = 2 * np.linalg.norm(coef.reshape(*coef.shape[:2], -1, 4), axis=-1)
    penalty = ratio * norms.sum(-1) + (1 - ratio) * (coef**2).sum(-1) / 2
    loss = ((Y[:, None] - coef @ X.T) ** 2).sum(-1) / 2
    return (loss + case.lambdas * penalty) / ((Y**2).sum(-1)[:, None] / 2)
