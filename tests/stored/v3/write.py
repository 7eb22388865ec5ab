"""Wrote the files beside it, with commit f1e344a on PYTHONPATH. They are never written again."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import sasvi_jax as sj
from sasvi_jax import estimators, inference

HERE = Path(__file__).parent
SECOND = runpy.run_path(str(HERE.with_name("v2") / "write.py"))
FIRST, write_pickle = SECOND["FIRST"], SECOND["write_pickle"]
write_pickle.__globals__["HERE"] = FIRST["write_json"].__globals__["HERE"] = HERE

X, Y, LAMBDAS, GROUPS = (SECOND[name] for name in ("X", "Y", "LAMBDAS", "GROUPS"))
COUNTS = np.round(np.exp(Y / 3))


def write_results():
    results = {
        "poisson_path": sj.poisson_path(X, COUNTS, LAMBDAS, fit_intercept=True),
        "sparse_group_path": sj.lasso_path(X, Y, LAMBDAS, groups=GROUPS, group_sparsity=0.5),
        "DebiasedLasso": inference.debiased_lasso(X, Y),
        "StabilitySelection": inference.stability_selection(
            jax.random.key(0), X, Y, max_features=2, n_subsamples=10
        ),
        "Neighborhoods": inference.neighborhood_selection(X, [0.3, 0.1]),
    }
    for name, value in results.items():
        write_pickle(name, value)
    values = {name: FIRST["fields"](result) for name, result in results.items()}
    graph = results["Neighborhoods"]
    values["Neighborhoods"] = {"lambdas": graph.lambdas}
    return values | {
        "neighbours": FIRST["fields"](graph.paths),
        "graph": graph.graph(1).toarray(),
        "interval": results["DebiasedLasso"].interval(),
        "selected": results["StabilitySelection"].select(0.65),
    }


def write_estimators():
    table, search = pd.DataFrame(X, columns=list("abcde")), {"alphas": 4, "eps": 0.05, "cv": 3}
    sparse_groups = {"groups": GROUPS, "group_sparsity": 0.5}
    models = [
        estimators.SparsePoissonRegression(0.05).fit(table, COUNTS),
        estimators.SparsePoissonRegressionCV(**search).fit(table, COUNTS),
        estimators.GroupLasso(0.1, **sparse_groups).fit(table, Y),
        estimators.GroupLassoCV(**sparse_groups, **search).fit(table, Y),
    ]
    values = {}
    for model in models:
        write_pickle(type(model).__name__, model)
        outputs = {"predict": model.predict(table)}
        values[type(model).__name__] = {"attributes": vars(model), "outputs": outputs}
    coder = estimators.SparseCoder(X[:4], transform_alpha=0.1).fit(X)
    write_pickle("SparseCoder", coder)
    return values | {"SparseCoder": {"attributes": vars(coder), "codes": coder.transform(X)}}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FIRST["MODULES"].append(".inference")
    interface = FIRST["public_interface"]()
    # A `GramDesign` comes from `gram_design`; its constructor and members are private.
    interface = {name: x for name, x in interface.items() if "GramDesign" not in name}
    FIRST["write_json"]("interface.json", interface | {"sasvi_jax:GramDesign": None})
    FIRST["write_json"]("values.json", write_results() | write_estimators())
    SECOND["write_records"]()
