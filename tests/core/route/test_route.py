"""The route of each kind of problem. docs/engine.md has the same table in words."""

import numpy as np
import pytest
from scipy import sparse

import sasvi_jax as sj
from routes import CASES, ROUTES, route_of
from sasvi_jax._inputs.limits import Until
from sasvi_jax._path.route import Workload

GRAM = "gram by pivots, else rounds by pivots with the Gram matrix"
WIDE = "gram by pivots without the Gram matrix, else rounds by pivots"
CODES, PATH = Workload(lanes=1000), Workload(length=100)
ATOMS = Until(None, None, None, max_features=8, resolution=1e-8)
FOURS = np.arange(600) // 4


@pytest.mark.parametrize(
    ("shape", "work", "model", "expected"),
    [
        ((50, 600), PATH, {}, "rounds by pivots"),
        ((50, 600), PATH._replace(solver="ista"), {}, "scan by ista"),
        ((50, 600), PATH._replace(solver="fista"), {"groups": FOURS}, "scan by fista"),
        ((50, 600), PATH, {"l1_ratio": 0.5}, "rounds by pivots, else scan by fista"),
        ((50, 400), PATH, {"l1_ratio": 0.5}, "rounds by pivots"),
        ((50, 600), CODES, {"loss": "logistic"}, "rounds by pivots"),
        ((50, 600), CODES, {}, GRAM),
        ((50, 600), CODES._replace(is_cpu=False), {}, GRAM),
        ((50, 600), CODES._replace(shares_gram=False), {}, WIDE),
        ((50, 600), CODES._replace(until=ATOMS), {}, "until by pivots with the Gram matrix"),
        ((50, 9000), Workload(until=ATOMS), {}, "until by pivots"),
        ((50, 9000), CODES, {}, WIDE),
        ((50, 9000), CODES._replace(lanes=2), {}, "rounds by pivots"),
        ((50, 9000), CODES._replace(is_cpu=False), {}, "rounds by pivots"),
        ((50, 9000), CODES._replace(shares_gram=False), {}, WIDE),
        ((2000, 50), PATH, {}, GRAM),
        ((2000, 50), PATH._replace(is_cpu=False), {}, "rounds by pivots with the Gram matrix"),
        ((50, 600), PATH, {"groups": FOURS}, "rounds by block descent, else scan by newton"),
        ((50, 600), PATH._replace(is_cpu=False), {"groups": FOURS}, "scan by newton"),
        ((50, 400), PATH, {"groups": FOURS[:400]}, "scan by newton"),
        ((50, 600), PATH, {"groups": FOURS // 10}, "scan by newton"),
        ((50, 600), PATH, {"groups": FOURS, "loss": "logistic"}, "scan by newton"),
        (
            (50, 400),
            PATH,
            {"groups": FOURS[:400], "group_sparsity": 0.5},
            "rounds by block descent",
        ),
        ((50, 600), PATH, {"groups": FOURS // 10, "group_sparsity": 0.5}, "scan by fista"),
    ],
)
def test_the_route_of(shape, work, model, expected):
    assert route_of(np.zeros(shape), np.arange(shape[0]) % 2.0, work, **model) == expected


def test_the_route_of_tasks_of_a_sparse_design_and_of_float32_paths():
    X, y = np.eye(2000, 50), np.ones(2000)
    assert route_of(X, np.ones((2000, 3)), PATH, loss="multitask") == "scan by newton"
    assert route_of(sparse.csc_array(X), y, CODES) == "rounds by pivots"
    assert route_of(np.float32(X), np.float32(y), PATH) == GRAM.replace("else ", "")


def test_a_prepared_gram_matrix_serves_a_single_fit():
    X, y = np.eye(50, 600), np.ones(50)
    assert route_of(X, y) == "rounds by pivots"
    assert route_of(sj.gram_design(X), y) == GRAM


@pytest.mark.parametrize("name", CASES)
def test_the_table_of_calls_covers_these_routes(name):
    assert CASES[name](np.float64).route() == ROUTES[name]
