"""One job in a new process, which prints its figures as JSON.

It is run as a script, so that it imports whichever checkout of the library is on the path.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from statistics import median
from typing import Any

import numpy as np

WORKERS, MODELLED_CORES = (2, 6, 12, 24, 48, 96), (2, 16, 64)
_WARM_CALLS, _ROUNDS = 3, 15
_LAMBDA = 0.15

Figures = dict[str, Any]


def first_call(name: str) -> Figures:
    start = time.perf_counter()
    jax, call = import_module("jax"), _CALLS[name]()
    jax.devices()
    imports, compiled = time.perf_counter() - start, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event)
    )
    first, *warm = (_seconds(call) for _ in range(1 + _WARM_CALLS))
    programs = sum(event.endswith("/backend_compile_duration") for event in compiled)
    return {"imports": imports, "wait": first - min(warm), "warm": min(warm), "programs": programs}


def under_jit(fallback: str) -> Figures:
    import jax

    import sasvi_jax as sj

    X, Y = (part.astype(np.float32) for part in _data(150, 500, 1000))
    options: Any = {} if fallback == "True" else {"fallback": False}
    codes = jax.jit(jax.vmap(lambda X, y: sj.lasso(X, y, _LAMBDA, **options), (None, 0)))
    jax.devices()
    return {"wait": _seconds(lambda: codes.lower(X, Y).compile())}


def by_workers() -> Figures:
    """The rounds take turns, so that a change in the machine's load meets all alike."""
    import sasvi_jax as sj

    X, Y = _data(100, 200, 4000)
    code = partial(sj.lasso, X, lam=_LAMBDA)
    calls = [partial(sj.batched(code, workers=workers), Y) for workers in WORKERS]
    rounds = [list(map(_seconds, calls)) for _ in range(1 + _ROUNDS)]
    return dict(zip(map(str, WORKERS), map(median, zip(*rounds[1:], strict=True)), strict=True))


def core_model() -> Figures:
    """The chunks that `batched` would choose, and their time if every core were as fast as one."""
    import jax

    import sasvi_jax as sj
    from sasvi_jax._runtime.chunk_context import LaneCost, Memo, in_chunk
    from sasvi_jax._runtime.chunk_sizes import default_chunk_size, modelled_seconds, most_cpu_lanes

    X, Y = _data(100, 200, 4000)
    code, many, few = partial(sj.lasso, X, lam=_LAMBDA), 250, 4

    def on_one_worker(chunks: int) -> float:
        call = partial(sj.batched(code, chunk_size=len(Y) // chunks, workers=1), Y)
        return min(_seconds(call) for _ in range(1 + _WARM_CALLS))

    whole = on_one_worker(few)
    chunk_seconds = (on_one_worker(many) - whole) / (many - few)
    wide, (y,) = _data(150, 3000, 1)
    path = partial(sj.lasso_path, wide)
    path_seconds = min(_seconds(partial(path, y)) for _ in range(1 + _WARM_CALLS))

    def by_cores(fit: Callable[..., Any], y: Any, size: int, lane: float) -> list[Any]:
        costs: list[LaneCost] = []
        with in_chunk(Memo(jax.devices()[0]), costs.append):
            jax.eval_shape(partial(fit), y)  # a new function, so that it is traced
        largest = most_cpu_lanes(y.nbytes, costs[0].result_bytes)
        sizes = [default_chunk_size(size, k, largest, costs[0].seconds) for k in MODELLED_CORES]
        return [
            (-(-size // chunk), modelled_seconds(size, chunk, cores, lane, chunk_seconds))
            for chunk, cores in zip(sizes, MODELLED_CORES, strict=True)
        ]

    code_seconds = (whole - few * chunk_seconds) / len(Y)
    batches = {
        "4,000 codes, 100×200": by_cores(code, Y[0], 4000, code_seconds),
        "a million codes, 100×200": by_cores(code, Y[0], 10**6, code_seconds),
        "64 paths, 150×3000": by_cores(path, y, 64, path_seconds),
    }
    return {"chunk": chunk_seconds, "batches": batches}


def _path() -> Callable[[], Any]:
    import sasvi_jax as sj

    X, (y,) = _data(150, 3000, 1)
    return partial(sj.lasso_path, X, y)


def _codes() -> Callable[[], Any]:
    import sasvi_jax as sj

    X, Y = _data(150, 500, 1000)
    return partial(sj.batched(lambda y: sj.lasso(X, y, _LAMBDA)), Y)


def _search() -> Callable[[], Any]:
    from sasvi_jax.estimators import LassoCV

    X, (y,) = _data(150, 3000, 1)
    return lambda: LassoCV().fit(X, y).coef_


def _stability() -> Callable[[], Any]:
    import jax

    from sasvi_jax.inference import stability_selection

    X, (y,) = _data(150, 3000, 1)
    return partial(stability_selection, jax.random.key(0), X, y, max_features=20)


_CALLS = {"path": _path, "codes": _codes, "LassoCV": _search, "stability": _stability}


def _data(rows: int, columns: int, responses: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns and responses of about norm 1. Each response mixes ten columns and noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns)) / rows**0.5
    chosen = X.T[rng.integers(columns, size=(responses, 10))]
    Y = np.einsum("bk,bkn->bn", rng.standard_normal((responses, 10)) / 10**0.5, chosen)
    return X, Y + 0.1 * rng.standard_normal(Y.shape) / rows**0.5


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    sys.modules["jax"].block_until_ready(call())
    return time.perf_counter() - start


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
