"""The offset of the Poisson estimators, which must reach every call once `fit` has had one."""

from inspect import currentframe
from traceback import walk_stack
from typing import Any

import numpy as np
from jaxtyping import Float
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array

MISSING_OFFSET = (
    "An estimator that is fitted with an offset needs one to predict and to score: pass offset=… "
    "to predict or score, or offset=0 for the rates. For GridSearchCV or cross_val_score, call "
    "sklearn.set_config(enable_metadata_routing=True) and keep scoring=None. Then search.fit(X, y, "
    "offset=…), or params={'offset': …}, passes it to both fit and score."
)


def checked_offset(offset: Any, rows: int) -> Float[np.ndarray, " n"]:
    offset = np.full(rows, offset) if np.ndim(offset) == 0 else offset
    offset = check_array(offset, ensure_2d=False, dtype=np.float64, input_name="offset")
    if offset.shape != (rows,):
        raise ValueError(f"offset must have shape ({rows},), got {offset.shape}")
    return offset


def is_scored_without_offset(estimator: Any) -> bool:
    """Whether scikit-learn has called this fit for a search whose scorer will get no offset.

    A search turns an error in `score` into NaN and a warning, and then returns its first
    candidate. It stops only if the fits fail. A scorer or a wrapper of the user's may find the
    offset by itself, and an estimator that only selects features is not scored, so those pass.
    """
    for frame, _ in walk_stack(currentframe()):
        if _library(frame.f_globals.get("__name__", "")) not in ("sasvi_jax", "sklearn", "joblib"):
            return False
        if frame.f_code.co_name == "_fit_and_score":
            scored, scorer, given = map(frame.f_locals.get, ("estimator", "scorer", "score_params"))
            while isinstance(scored, Pipeline):
                scored = scored[-1]
            scorers = getattr(scorer, "_scorers", {"": scorer}).values()
            are_stock = all(_library(type(each).__module__) == "sklearn" for each in scorers)
            return scored is estimator and are_stock and set(given or ()) <= {"sample_weight"}
    return False


def _library(module: str) -> str:
    return module.partition(".")[0]
