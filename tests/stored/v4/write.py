"""Wrote the files beside it, with commit 2592016 on PYTHONPATH. They are never written again."""

import runpy
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import pandas as pd
from scipy import sparse

import sasvi_jax as sj
from experiments.benchmark.__main__ import main as run_benchmark
from experiments.paper.__main__ import main as run_paper
from sasvi_jax import estimators, inference

HERE = Path(__file__).parent
SECOND = runpy.run_path(str(HERE.with_name("v2") / "write.py"))
FIRST, write_pickle = SECOND["FIRST"], SECOND["write_pickle"]
write_pickle.__globals__["HERE"] = FIRST["write_json"].__globals__["HERE"] = HERE

X, Y, LAMBDAS, TASKS = (SECOND[name] for name in ("X", "Y", "LAMBDAS", "TASKS"))


def public_fields(value):
    """Without those that are results themselves."""
    fields = FIRST["fields"](value).items()
    return {name: x for name, x in fields if name[0] != "_" and isinstance(x, int | jax.Array)}


def write_results():
    path = sj.lasso_path(X, Y, LAMBDAS, fit_intercept=True)
    compact = sj.lasso_path(X, Y, LAMBDAS, fit_intercept=True, max_nonzero=4)
    searches = jax.vmap(lambda y: sj.cross_validate(X, y, LAMBDAS, folds=3))(TASKS.T)
    graph = inference.stable_graph(0, X, [0.6, 0.3, 0.1], n_subsamples=6, threshold=0.3)
    results = [
        path,
        compact,
        searches,
        sj.information_criteria(X, Y, path, fit_intercept=True),
        inference.debiased_lasso(X, Y),
        inference.stability_selection(jax.random.key(0), X, Y, max_features=2, n_subsamples=10),
        graph.neighborhoods,
        graph,
    ]
    designs = [sj.gram_design(X, fit_intercept=True), sj.sparse_design(sparse.csr_array(X))]
    for value in results + designs:
        write_pickle(type(value).__name__, value)

    # Otherwise the program would hold the path of this file.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    last_solutions = jax.jit(lambda *results: jax.tree.map(lambda field: field[-1], results))
    exported = jax.export.export(last_solutions, platforms=["cpu", "cuda", "tpu"])
    (HERE / "last_solutions.export").write_bytes(exported(path, compact).serialize())
    return {type(result).__name__: public_fields(result) for result in results} | {
        "weights": graph.graph(weights=True).toarray(),
        "edge_probability": graph.edge_probability().toarray(),
        "last_weights": graph.neighborhoods.graph(2, weights=True).toarray(),
    }


def write_estimators():
    table, search = pd.DataFrame(X, columns=list("abcde")), {"alphas": 4, "eps": 0.05, "cv": 3}
    models = [
        estimators.Lasso(0.1).fit(table, Y),
        estimators.LassoCV(**search, alpha_per_target=True).fit(table, TASKS),
        estimators.ElasticNetCV(l1_ratio=[0.5, 1], **search, alpha_per_target=True).fit(
            table, TASKS
        ),
    ]
    values = {}
    for model in models:
        write_pickle(type(model).__name__, model)
        outputs = {"predict": model.predict(table)}
        values[type(model).__name__] = {"attributes": vars(model), "outputs": outputs}
    return values


def write_records():
    commands = {"paper": (run_paper, []), "benchmark": (run_benchmark, ["--whole-process"])}
    for name, (run, options) in commands.items():
        with TemporaryDirectory() as out:
            run([str(HERE / f"{name}.toml"), "--out", out, *options])
            for record in Path(out).rglob("*.json"):
                destination = HERE / name / record.relative_to(out)
                destination.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(record, destination)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FIRST["MODULES"].append(".inference")
    interface = {name: x for name, x in FIRST["public_interface"]().items() if "Gram" not in name}
    # Functions make these, and their constructors are private.
    made = ":GramDesign", ":Screener", ":ScreeningPoint", ".inference:StableGraph"
    FIRST["write_json"]("interface.json", interface | {f"sasvi_jax{name}": None for name in made})
    FIRST["write_json"]("values.json", write_results() | write_estimators())
    write_records()
