"""The share of zero groups that Sasvi and Gap Safe discard, each λ from the solution before it.

python -m experiments.group_discards configs/benchmark-groups.toml --data DIR
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sasvi_jax as sj
from experiments.benchmark.config import BenchmarkConfig
from experiments.benchmark.ours import group_model
from experiments.benchmark.problem import Problem, build_problem
from experiments.config import load_config
from experiments.markdown import markdown_table

RULES = ("sasvi", "gap_safe")


def discarded_shares(problem: Problem) -> list[float]:
    """For each rule, the mean over the path."""
    X = jax.numpy.asarray(problem.X)
    y = problem.y
    lambdas = problem.lambdas
    model = group_model(problem)
    is_multitask = problem.case.task == "multitask"
    path: Any = sj.multitask_lasso_path if is_multitask else sj.lasso_path
    coef = np.asarray(path(X, y, lambdas, **model).coef)
    is_zero: Any = ~coef.reshape(len(lambdas), X.shape[1] // problem.case.data.group_size, -1).any(
        axis=2
    )

    def share(rule: Any) -> float:
        loss: Any = "multitask" if is_multitask else "squared"
        screen = jax.jit(partial(sj.screen, rule=rule, loss=loss, **model))
        steps = zip(coef, lambdas, lambdas[1:], strict=False)
        kept = np.array([screen(X, y, *step) for step in steps])
        discarded = ~kept[:, :: problem.case.data.group_size]
        return float(np.mean(discarded.sum(axis=1) / is_zero[1:].sum(axis=1)))

    return [share(rule) for rule in RULES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    config = load_config(arguments.config, BenchmarkConfig)
    jax.config.update("jax_enable_x64", True)
    problems = (build_problem(case, arguments.data, config.protocol.seed) for case in config.cases)
    rows = ([p.case.name, *(f"{x:.1%}" for x in discarded_shares(p))] for p in problems)
    print(markdown_table(["case", *RULES], rows))


if __name__ == "__main__":
    main()
