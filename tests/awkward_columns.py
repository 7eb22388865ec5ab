"""Small float32 problems with awkward but ordinary columns."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import sasvi_jax as sj

KINDS = "correlated", "duplicated", "low rank", "binary", "badly scaled", "uncentred"
SHAPE = 30, 63
RATIOS = 0.1, 0.01, 0.001  # of λ to λ_max
MODELS: dict[str, tuple[Any, dict[str, Any]]] = {
    "lasso": (sj.lasso, {}),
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
    if model == "lasso":
        return signal + signal.std() * 10 ** rng.uniform(-1.5, 0.5) * rng.normal(size=len(X))
    signal = (signal - signal.mean()) / signal.std()
    return rng.poisson(np.exp(1 + signal / 2))


def problems(model: str, shape: tuple[int, int], seeds: int) -> Iterator[tuple[str, Any, Any, Any]]:
    """The kind of the columns, X, y and λ."""
    options = MODELS[model][1]
    for (number, kind), seed in itertools.product(enumerate(KINDS), range(seeds)):
        rng = np.random.default_rng([number, seed, *shape])
        X = design(kind, shape, rng)
        y = response(model, X, rng).astype(float)
        largest = np.abs((y - options.get("fit_intercept", 0) * y.mean()) @ X).max()
        for ratio in RATIOS:
            lam = np.float32(largest * ratio)
            yield kind, X.astype(np.float32), y.astype(np.float32), lam
