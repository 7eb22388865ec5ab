"""How many small problems with awkward but ordinary columns float32 fails to certify.

python -m experiments.float32_stalls
"""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

import sasvi_jax as sj
from experiments.markdown import markdown_table

KINDS = "correlated", "duplicated", "low rank", "binary", "badly scaled", "uncentred"
SHAPES = (30, 63), (200, 40)
RATIOS = 0.1, 0.01, 0.001  # of λ to λ_max
MODELS: dict[str, tuple[Any, dict[str, Any]]] = {
    "lasso": (sj.lasso, {}),
    "intercept": (sj.lasso, {"fit_intercept": True}),
    "elastic net": (sj.lasso, {"l1_ratio": 0.5}),
    "logistic": (sj.logistic, {"fit_intercept": True}),
    "poisson": (sj.poisson, {"fit_intercept": True}),
}


def design(kind: str, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    (n, p), X = shape, rng.normal(size=shape)
    match kind:
        case "correlated":
            return X * 10 ** rng.uniform(-1.5, 0) + rng.normal(size=(n, 1))
        case "duplicated":
            return X[:, rng.integers(0, p // 2, p)]
        case "low rank":
            return X[:, :5] @ rng.normal(size=(5, p)) + rng.choice([0, 0.01]) * X
        case "binary":
            return 1.0 * (rng.random(shape) < rng.uniform(0.1, 0.9, p))
        case "badly scaled":
            return X * 10 ** rng.uniform(-2, 2, p)
    return X + 10 ** rng.uniform(0, 2) * rng.uniform(0.5, 1.5, p)


def response(model: str, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    signal = X[:, :4] @ rng.normal(size=4)
    if model not in ("logistic", "poisson"):
        return signal + signal.std() * 10 ** rng.uniform(-1.5, 0.5) * rng.normal(size=len(X))
    signal = (signal - signal.mean()) / signal.std()
    if model == "poisson":
        return rng.poisson(np.exp(1 + signal / 2))
    return rng.random(len(X)) < special.expit(2 * signal)


def problems(model: str, shape: tuple[int, int], seeds: int) -> Iterator[tuple[str, Any, Any, Any]]:
    """The kind of the columns, X, y and λ."""
    options = MODELS[model][1]
    for (number, kind), seed in itertools.product(enumerate(KINDS), range(seeds)):
        rng = np.random.default_rng([number, seed, *shape])
        X = design(kind, shape, rng)
        y = response(model, X, rng).astype(float)
        largest = np.abs((y - options.get("fit_intercept", 0) * y.mean()) @ X).max()
        for ratio in RATIOS:
            lam = np.float32(largest * ratio / options.get("l1_ratio", 1))
            yield kind, X.astype(np.float32), y.astype(np.float32), lam


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    failed: Counter[tuple[str, str]] = Counter()
    for model, shape in itertools.product(arguments.models, SHAPES):
        fit, options = MODELS[model]
        for kind, X, y, lam in problems(model, shape, arguments.seeds):
            failed[model, kind] += not fit(X, y, lam, **options).converged
    rows = ([model, *(str(failed[model, kind]) for kind in KINDS)] for model in arguments.models)
    print(markdown_table(["model", *KINDS], rows))
    total = len(failed) * len(SHAPES) * len(RATIOS) * arguments.seeds
    print(f"\n{failed.total()} of {total} fits did not converge ({failed.total() / total:.1%}).")


if __name__ == "__main__":
    main()
