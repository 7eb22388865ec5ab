"""What cannot fit is refused before it is tried. The requests run under a cap on memory."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import sasvi_jax as sj
from sasvi_jax._inputs.data import check_data
from sasvi_jax._runtime.memory import require_memory
from sasvi_jax.inference._stability import _draw_halves
from sasvi_jax.inference._stars import _plan

# Each needs more than the cap leaves, and most need less than many machines have.
REQUESTS = {
    "lambdas": "sj.lasso_path(X, y, np.broadcast_to(np.float32(1), 10**7))",
    "lambdas, .* 30 folds": "sj.cross_validate(X, y, np.ones(10**6), folds=30)",
    "num": "sj.lambda_grid(X, y, num=10**9)",
    "gram_design": "sj.gram_design(np.ones((2, 40_000)))",
    "folds": "sj.cross_validate(np.ones((20_000, 1)), np.ones(20_000), folds=20_000)",
    "chunk_size": "sj.batched(fit, chunk_size=10**8)(np.broadcast_to(y, (10**8, 30)))",
    "the result of a batch": "sj.batched(fit)(np.broadcast_to(y, (2 * 10**7, 30)))",
    "the result of a batch of 40": "sj.batched(lambda y: y)(np.broadcast_to(y, (4 * 10**7, 30)))",
    "n_subsamples": "stability_selection(0, X, y, max_features=5, n_subsamples=10**6)",
    "xx of shape": "sj.from_moments(np.broadcast_to(y[0], (11_000, 11_000)), np.ones(11_000), 1)",
    "xx of shape .100": "sj.from_moments(np.broadcast_to(y[0], (10**5,) * 2), np.ones(10**5), 1)",
    "xx .* xy of shape": "sj.from_moments(np.eye(30), np.broadcast_to(y, (10**8, 30)), 1)",
    "size": "sj.screener(X, y).at(X[0], 1.0).survivors(2 * 10**9)",
    "n_subsamples=200": "stable_graph(0, np.eye(200_000, 2), n_subsamples=200_000)",
    "alpha_per_target": "per_target(alphas=10**5).fit(X, np.ones((30, 20_000)))",
    "alpha_per_target, with 9": "per_target(alphas=np.ones(9000)).fit(X, np.ones((30, 5000)))",
    "to_dense": "sj.CompactResult(y, indices, X[:, :1], *[y] * 6, 3 * 10**7).to_dense()",
}
PROGRAM = """
import json, resource, sys
import jax, numpy as np, sasvi_jax as sj
from sasvi_jax.estimators import LassoCV
from sasvi_jax.inference import stability_selection, stable_graph

X, y, indices = np.eye(30, 50), np.ones(30), np.zeros((30, 1), int)
fit = lambda y: sj.lasso(X, y, 1.0)
per_target = lambda alphas: LassoCV(alphas=alphas, alpha_per_target=True)
jax.block_until_ready(jax.numpy.sin(y))
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**31, resource.getrlimit(resource.RLIMIT_AS)[1]))
sj._runtime.memory.host_memory = lambda: 2**31
for request in json.loads(sys.argv[1]):
    try:
        print("returned", type(eval(request)))
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_a_refusal_names_the_argument_the_bytes_and_the_way_out():
    command = [sys.executable, "-c", PROGRAM, json.dumps(list(REQUESTS.values()))]
    own = {"PYTHONPATH": str(Path(sj.__file__).parents[1]), "MALLOC_ARENA_MAX": "2"}
    run = subprocess.run(command, env=os.environ | own, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    for name, message in zip(REQUESTS, run.stdout.splitlines(), strict=True):
        assert re.fullmatch(rf"{name}.* needs at least .* GB \([\d,]+ bytes\), .*; \w+.*", message)


def test_a_request_is_refused_only_above_the_machines_memory():
    room = psutil.virtual_memory().total + psutil.swap_memory().total
    require_memory(room, "num=5", "lower it", on_host=True)
    with pytest.raises(MemoryError, match=rf"^num=5 needs .*\({room + 1:,} bytes\).*; lower it$"):
        require_memory(room + 1, "num=5", "lower it", on_host=True)


def test_subsamples_are_drawn_without_sorting_all_at_once():
    count, X, key = 1500, np.ones((200_000, 2)), jax.random.key(0)
    for draw in (
        lambda key, X: _plan(key, X, None, count=count, size=9, height=9, standardize=True)[-1],
        lambda key, X: _draw_halves(key, check_data(X, X[:, 0], {}), X[:, 0] > 0, count),
    ):
        memory = jax.jit(draw).lower(key, X).compile().memory_analysis()
        assert memory.temp_size_in_bytes < count * len(X)
