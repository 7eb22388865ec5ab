"""Wrote the files beside it, once results knew their model. They are never written again."""

import runpy
from dataclasses import asdict
from pathlib import Path

import jax
import numpy as np

import sasvi_jax as sj
from sasvi_jax import estimators

HERE = Path(__file__).parent
SECOND = runpy.run_path(str(HERE.with_name("v2") / "write.py"))
FIRST, write_pickle = SECOND["FIRST"], SECOND["write_pickle"]
write_pickle.__globals__["HERE"] = FIRST["write_json"].__globals__["HERE"] = HERE

X, Y, LAMBDAS = (SECOND[name] for name in ("X", "Y", "LAMBDAS"))
COUNTS, OFFSET = np.round(np.exp(Y / 3)), np.linspace(-1, 1, len(Y))

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path = sj.poisson_path(X, COUNTS, LAMBDAS, offset=OFFSET, fit_intercept=True)
    compact = sj.lasso_path(X, Y, LAMBDAS, l1_ratio=0.5, standardize=True, max_nonzero=5)
    regression = estimators.SparsePoissonRegression(0.1).fit(X, COUNTS, offset=OFFSET)
    for value in (path, compact, regression):
        write_pickle(type(value).__name__, value)

    # Otherwise the program would hold the path of this file.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    last_solutions = jax.jit(lambda *results: jax.tree.map(lambda field: field[-1], results))
    exported = jax.export.export(last_solutions, platforms=["cpu", "cuda", "tpu"])
    (HERE / "last_solutions.export").write_bytes(exported(path, compact).serialize())
    models = {type(result).__name__: asdict(result.model) for result in (path, compact)}
    means = {"offset": OFFSET, "means": regression.predict(X, OFFSET)}
    FIRST["write_json"]("values.json", models | means)
