"""Who can run which task."""

from typing import Literal, NamedTuple

Task = Literal[
    "path",
    "batch",
    "codes",
    "limited-codes",
    "masked-codes",
    "screening",
    "gradient",
    "code-gradient",
    "cross-validation",
    "batch-cross-validation",
    "logistic",
    "groups",
    "multitask",
    "graph",
    "stars",
    "subsamples",
    "stability",
    "intervals",
    "poisson",
]
OURS, FROM_NUMPY, BASELINE = "sasvi_jax", "from-numpy", "baseline"
PEER_DISTRIBUTIONS = (
    "celer",
    "python-glmnet",
    "adelie",
    "skglm",
    "pycasso",
    "spams-bin",
    "pyhuge",
    "hidimstat",
)
GRAM = "Gram"  # the setting that is tried only where a Gram matrix has a chance
ONE_THREAD = "no Gram, one thread"
ONE_JOB = "one job"


class Contender(NamedTuple):
    """One way to do a task."""

    # A name, not a function: a worker imports one library only, and its memory shows no other.
    prepare: str
    package: str
    has_tolerance: bool = False
    settings: tuple[str, ...] = ()  # each is tried, and the fastest accurate one counts
    is_loop: bool = False  # solves one response after the other, so that a subset can be timed
    is_baseline: bool = False
    uses_compilation_cache: bool = False


def _ours(function: str, *settings: str, is_loop: bool = False) -> Contender:
    prepare = f"experiments.benchmark.ours:{function}"
    return Contender(prepare, OURS, settings=settings, is_loop=is_loop)


def _baseline(function: str, *settings: str, is_loop: bool = False) -> Contender:
    return _ours(function, *settings, is_loop=is_loop)._replace(is_baseline=True)


def _job(function: str) -> dict[str, Contender]:
    """From NumPy, in this checkout and in the baseline."""
    own = Contender(f"experiments.benchmark.{function}", OURS)
    return {FROM_NUMPY: own, "baseline-numpy": own._replace(is_baseline=True)}


def _screening(function: str) -> Contender:
    return Contender(f"experiments.benchmark.screening:{function}", OURS)


def _peer(function: str, package: str, *settings: str, has_tolerance: bool = True) -> Contender:
    prepare = f"experiments.benchmark.peers.{function}"
    return Contender(prepare, package, has_tolerance, settings, is_loop=True)


def _coder(function: str, package: str, *settings: str) -> Contender:
    return Contender(f"experiments.benchmark.peers.codes:{function}", package, settings=settings)


_SPAMS_SETTINGS = ("own Gram", "own Gram, Cholesky", "NumPy's Gram", "NumPy's Gram, Cholesky")
_ONE_RESPONSE = {
    OURS: _ours("on_device"),
    FROM_NUMPY: _ours("from_numpy"),
    BASELINE: _baseline("on_device"),
    "baseline-numpy": _baseline("from_numpy"),
}
_MANY_RESPONSES = _ONE_RESPONSE | {
    FROM_NUMPY: _ours("from_numpy", "batched"),
    "baseline-numpy": _baseline("from_numpy", "batched"),
    "jit-vmap": _ours("from_numpy", "jit"),
    "baseline-jit-vmap": _baseline("from_numpy", "jit"),
    "memmap": _ours("from_file"),
    "full-width": _ours("full_width"),
    "lax-map": _ours("mapped", is_loop=True),
    "loop-trips": _ours("counting_trips"),
    "baseline-lax-map": _baseline("mapped", is_loop=True),
}
_PATH_PEERS = {
    "lars_path": _peer(
        "lars:lars_path", "sklearn", "no Gram", ONE_THREAD, GRAM, has_tolerance=False
    ),
    "lasso_path": _peer("paths:lasso_path", "sklearn", "no Gram", GRAM),
    "celer": _peer("paths:celer_path", "celer"),
    "glmnet": _peer("paths:glmnet_path", "glmnet"),
    "adelie": _peer("paths:adelie_path", "adelie", "no Gram", GRAM),
    "skglm": _peer("paths:skglm_path", "skglm"),
    "pycasso": _peer("paths:pycasso_path", "pycasso", "no Gram", GRAM),
}
_GROUP_CONTENDERS = {
    OURS: _ours("on_device"),
    FROM_NUMPY: _ours("from_numpy"),
    "baseline-numpy": _baseline("from_numpy"),
    **{name: _peer(f"groups:{name}_path", name) for name in ("adelie", "celer", "skglm")},
}

CONTENDERS: dict[Task, dict[str, Contender]] = {
    "path": {
        **_ONE_RESPONSE,
        "cached": _ours("on_device")._replace(uses_compilation_cache=True),
        "auto-none": _ours("unscreened"),
        "fista-sasvi": _ours("fista"),
        "fista-none": _ours("unscreened_fista"),
        "baseline-fista-none": _baseline("unscreened_fista"),
        **_PATH_PEERS,
    },
    "batch": _MANY_RESPONSES
    | _PATH_PEERS
    | {
        "lars_path-pool": _peer(
            "lars:in_a_pool", "sklearn", "no Gram", GRAM, has_tolerance=False
        )._replace(is_loop=False)
    },
    "codes": {
        **_MANY_RESPONSES,
        "spams": _coder("spams_lasso", "spams", *_SPAMS_SETTINGS),
        "refit": Contender("experiments.benchmark.codes:refits", OURS),
        "our-sparse_encode": _ours("encode"),
        "sparse_encode": _coder("sparse_encode", "sklearn", "lasso_lars", "lasso_cd"),
    },
    "limited-codes": {
        **_job("codes:limited"),
        "spams": _coder("spams_limited", "spams", *_SPAMS_SETTINGS),
    },
    "masked-codes": {**_job("codes:masked"), "spams": _coder("spams_masked", "spams")},
    "graph": {
        **_job("graphs:ours"),
        "pyhuge": Contender("experiments.benchmark.graphs:pyhuge", "pyhuge"),
    },
    "stars": {
        **_job("graphs:our_stars"),
        "pyhuge": Contender(
            "experiments.benchmark.graphs:pyhuge_stars", "pyhuge", settings=(ONE_JOB, "all jobs")
        ),
    },
    "subsamples": {
        FROM_NUMPY: _ours("half_samples"),
        "baseline-numpy": _baseline("half_samples"),
    },
    "stability": {
        **_job("jobs:our_stability"),
        "lars_path": Contender("experiments.benchmark.jobs:lars_stability", "sklearn"),
    },
    "intervals": {
        **_job("jobs:our_intervals"),
        "hidimstat": Contender("experiments.benchmark.jobs:hidimstat_intervals", "hidimstat"),
    },
    "poisson": {
        FROM_NUMPY: _ours("from_numpy"),
        "baseline-numpy": _baseline("from_numpy"),
        **{name: _peer(f"poisson:{name}_path", name) for name in ("adelie", "skglm")},
    },
    "screening": {
        "screen": _screening("screen"),
        "sasvi_bounds": _screening("bounds"),
        "survivors": _screening("survivors"),
        "sure_removal": _screening("sure_removal"),
        "batched-screen": _screening("batched_screen"),
        "batched-sure_removal": _screening("batched_sure_removal"),
        "baseline-screen": _screening("screen")._replace(is_baseline=True),
        "baseline-sure_removal": _screening("sure_removal")._replace(is_baseline=True),
        "two-products": _screening("two_products"),
        "products": _screening("three_products"),
        "numpy-screen": Contender("experiments.benchmark.peers.screening:screen", "numpy"),
        "numpy-sure_removal": Contender(
            "experiments.benchmark.peers.screening:sure_removal", "numpy"
        ),
    },
    "gradient": {OURS: _ours("on_device"), "value_and_grad": _ours("validation_gradient")},
    "code-gradient": {
        OURS: _ours("on_device"),
        "value_and_grad": _ours("dictionary_gradient"),
        "baseline-value_and_grad": _baseline("dictionary_gradient"),
    },
    "cross-validation": {
        OURS: _ours("cross_validation"),
        BASELINE: _baseline("cross_validation"),
        "lars_path": _peer(
            "cross_validation:lars_cross_validation", "sklearn", has_tolerance=False
        ),
        "LassoCV": _peer("cross_validation:sklearn_cross_validation", "sklearn"),
        "celer": _peer("cross_validation:celer_cross_validation", "celer"),
    },
    "batch-cross-validation": {
        FROM_NUMPY: _ours("cross_validations"),
        "baseline-numpy": _baseline("cross_validations"),
        "LassoCV-pool": _peer("cross_validation:sklearn_pool", "sklearn"),
    },
    "groups": _GROUP_CONTENDERS,
    "multitask": _GROUP_CONTENDERS | {"lasso_path": _peer("groups:sklearn_path", "sklearn")},
    "logistic": {
        **_ONE_RESPONSE,
        "liblinear": _peer("logistic:liblinear_path", "sklearn"),
        "celer": _peer("logistic:celer_path", "celer"),
        "glmnet": _peer("logistic:glmnet_path", "glmnet"),
    },
}


def is_script(task: Task, name: str) -> bool:
    """Whether it is the call that a user's script makes, from NumPy arrays."""
    return is_peer(task, name) or name in (FROM_NUMPY, "baseline-numpy", "our-sparse_encode")


def is_peer(task: Task, name: str) -> bool:
    """Whether the contender belongs to another library."""
    return CONTENDERS[task][name].package != OURS
