"""Wrote the files beside it, with commit 38fa380 on PYTHONPATH. They are never written again."""

import pickle
import runpy
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np
import pandas as pd

import sasvi_jax as sj
from experiments.benchmark.__main__ import main as run_benchmark
from sasvi_jax import estimators

HERE = Path(__file__).parent
FIRST = runpy.run_path(str(HERE.with_name("v1") / "write.py"))
FIRST["write_json"].__globals__["HERE"] = HERE

X, Y, LAMBDAS = FIRST["X"], FIRST["Y"], FIRST["LAMBDAS"]
TASKS, GROUPS = np.column_stack([Y, X[:, 1] - Y / 2]), np.array([0, 0, 1, 1, 2])


def write_pickle(name, value):
    (HERE / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=5))


def write_results():
    grouped = {"groups": GROUPS, "fit_intercept": True}
    results = {
        "group_path": sj.lasso_path(X, Y, LAMBDAS, **grouped),
        "compact_group_path": sj.lasso_path(X, Y, LAMBDAS, max_nonzero=5, **grouped),
        "task_path": sj.multitask_lasso_path(X, TASKS, LAMBDAS, fit_intercept=True),
        "task_validation": sj.cross_validate(X, TASKS, LAMBDAS, folds=3, loss="multitask"),
    }
    for name, value in results.items():
        write_pickle(name, value)
    write_pickle("GramDesign", sj.gram_design(X, fit_intercept=True))
    return {name: FIRST["fields"](result) for name, result in results.items()}


def write_estimators():
    table, search = pd.DataFrame(X, columns=list("abcde")), {"alphas": 4, "eps": 0.05, "cv": 3}
    models = [
        estimators.GroupLasso(0.1, groups=GROUPS).fit(table, Y),
        estimators.GroupLassoCV(groups=GROUPS, **search).fit(table, Y),
        estimators.MultiTaskLasso(0.1).fit(table, TASKS),
        estimators.MultiTaskElasticNet(0.1).fit(table, TASKS),
        estimators.MultiTaskLassoCV(**search).fit(table, TASKS),
        estimators.MultiTaskElasticNetCV(**search).fit(table, TASKS),
        estimators.Lasso(0.1).fit(table, TASKS),
    ]
    values = {}
    for model in models:
        write_pickle(type(model).__name__, model)
        outputs = {"predict": model.predict(table)}
        values[type(model).__name__] = {"attributes": vars(model), "outputs": outputs}
    return values


def write_records():
    with TemporaryDirectory() as out:
        run_benchmark([str(HERE / "benchmark.toml"), "--out", out])
        (HERE / "benchmark").mkdir(exist_ok=True)
        for record in Path(out).glob("*.json"):
            shutil.copy(record, HERE / "benchmark")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    interface = FIRST["public_interface"]()
    # A `GramDesign` comes from `gram_design`; its constructor and members are private.
    interface = {name: x for name, x in interface.items() if "GramDesign" not in name}
    FIRST["write_json"]("interface.json", interface | {"sasvi_jax:GramDesign": None})
    FIRST["write_json"]("values.json", {"tasks": TASKS} | write_results() | write_estimators())
    write_records()
