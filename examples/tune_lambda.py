"""Choose λ by the gradient of a cross-validated loss, and compare with a grid search."""

import argparse
from collections.abc import Sequence

import numpy as np
import optax

import sasvi_jax as sj
from sasvi_jax.tuning import Tuning, tune_lambda


def make_problem(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    return X, X[:, :5] @ [2.0, -2.0, 1.5, -1.0, 1.0] + rng.standard_normal(rows)


def main(argv: Sequence[str] | None = None) -> tuple[sj.CrossValidation, Tuning]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--columns", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=8)
    arguments = parser.parse_args(argv)
    X, y = make_problem(arguments.rows, arguments.columns)

    lambdas = sj.lambda_grid(X, y, num=100, min_ratio=0.01, spacing="log")
    grid = sj.cross_validate(X, y, lambdas, folds=5)
    start = 0.5 * lambdas[0]
    tuned = tune_lambda(X, y, optax.lbfgs(), lam=start, steps=arguments.steps, folds=5)

    for step, (lam, loss) in enumerate(zip(tuned.values, tuned.losses, strict=True)):
        print(f"step {step:2}   λ = {lam:8.3f}   loss = {loss:.5f}")
    print(f"gradient  λ = {tuned.best:8.3f}   loss = {tuned.best_loss:.5f}")
    print(f"grid      λ = {grid.lambda_min:8.3f}   loss = {grid.mean_loss.min():.5f}")
    return grid, tuned


if __name__ == "__main__":
    main()
