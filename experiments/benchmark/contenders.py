"""Who can run which task."""

from typing import Literal, NamedTuple

Task = Literal["path", "batch", "screening", "gradient", "cross-validation", "logistic"]
OURS = "sasvi_jax"


class Contender(NamedTuple):
    """One way to do a task."""

    # A name, not a function: a worker imports one library only, and its memory shows no other.
    prepare: str
    package: str
    has_tolerance: bool = False
    uses_compilation_cache: bool = False


def _ours(function: str) -> Contender:
    return Contender(f"experiments.benchmark.ours:{function}", OURS)


def _peer(function: str, package: str, has_tolerance: bool = True) -> Contender:
    return Contender(f"experiments.benchmark.peers:{function}", package, has_tolerance)


_LASSO_PEERS = {
    "lars_path": _peer("lars_path", "sklearn", has_tolerance=False),
    "lasso_path": _peer("lasso_path", "sklearn"),
    "celer": _peer("celer_path", "celer"),
    "glmnet": _peer("glmnet_path", "glmnet"),
    "adelie": _peer("adelie_path", "adelie"),
}

CONTENDERS: dict[Task, dict[str, Contender]] = {
    "path": {
        OURS: _ours("path"),
        "cached": _ours("path")._replace(uses_compilation_cache=True),
        "auto-none": _ours("unscreened_path"),
        "fista-sasvi": _ours("fista_path"),
        "fista-none": _ours("unscreened_fista_path"),
        **_LASSO_PEERS,
    },
    "batch": {OURS: _ours("vmapped_paths"), "lax-map": _ours("mapped_paths"), **_LASSO_PEERS},
    "screening": {
        "screen": _ours("screen"),
        "sure_removal": _ours("sure_removal"),
        "products": _ours("screening_products"),
    },
    "gradient": {OURS: _ours("path"), "value_and_grad": _ours("validation_gradient")},
    "cross-validation": {
        OURS: _ours("cross_validation"),
        "LassoCV": _peer("sklearn_cross_validation", "sklearn"),
        "celer": _peer("celer_cross_validation", "celer"),
    },
    "logistic": {
        OURS: _ours("logistic_path"),
        "liblinear": _peer("liblinear_path", "sklearn"),
        "celer": _peer("celer_logistic_path", "celer"),
        "glmnet": _peer("glmnet_logistic_path", "glmnet"),
    },
}


def is_peer(task: Task, name: str) -> bool:
    """Whether the contender belongs to another library."""
    return CONTENDERS[task][name].package != OURS
