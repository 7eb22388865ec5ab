"""The checks of codes with a limit, a mask or a refit, on scikit-learn's answers."""

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import LinearRegression, lars_path

from experiments.benchmark.code_accuracy import check_limited, check_masked, check_refits
from experiments.benchmark.config import Case
from experiments.benchmark.peers.codes import spams_limited
from experiments.benchmark.problem import build_problem

LAM, EXACT, WRONG = 0.05, 1e-10, 1e-3


def problem_of(task, **keys):
    data = {"kind": "planted", "rows": 20, "columns": 40, "nonzeros": 6}
    case = Case(name="tiny", task=task, data=data, responses=3, contenders=["spams"], **keys)
    return build_problem(case, None, 0)


def lasso(X, y, lam):
    return lars_path(X, y, method="lasso", alpha_min=lam / len(y))[2][:, -1]


def with_error(X, y, norm):
    lam = optimize.brentq(lambda lam: np.linalg.norm(y - X @ lasso(X, y, lam)) - norm, 1e-3, 1)
    return lasso(X, y, lam)


def with_atoms(X, y, count):
    return lars_path(X, y, method="lasso", max_iter=count)[2][:, -1]


def each(problem, solve, *arguments):
    return np.array([solve(problem.X, y, *arguments) for y in problem.y])


def with_last(codes, others):
    return np.vstack([codes[:-1], others[-1:]])


def least_squares(problem, fits):
    refits = np.zeros_like(fits)
    for y, support, refit in zip(problem.y, fits != 0, refits, strict=True):
        refit[support] = LinearRegression(fit_intercept=False).fit(problem.X[:, support], y).coef_
    return refits


def test_a_code_must_have_the_given_error():
    problem = problem_of("limited-codes", residual_norm=0.4)
    codes = each(problem, with_error, 0.4)
    assert check_limited(problem, sparse.csr_matrix(codes)).gap < EXACT
    for wrong in (each(problem, with_error, 0.399), each(problem, with_error, 0.401)):
        assert check_limited(problem, with_last(codes, wrong)).gap == np.inf
    assert check_limited(problem, with_last(codes, np.nan * codes)).gap == np.inf


def test_the_given_error_is_not_enough():
    problem = problem_of("limited-codes", residual_norm=0.4)
    shrunk = 0.6 * problem.y @ np.linalg.pinv(problem.X).T  # the responses have norm 1
    assert WRONG < check_limited(problem, shrunk).gap < np.inf


def test_a_response_within_the_error_has_no_atoms():
    problem = problem_of("limited-codes", residual_norm=2.0)
    assert check_limited(problem, np.zeros((3, 40))).gap < EXACT
    assert check_limited(problem, each(problem, with_atoms, 1)).gap == np.inf


def test_a_code_must_stop_where_a_further_atom_enters():
    problem = problem_of("limited-codes", max_features=4)
    fewer, codes, more = (each(problem, with_atoms, count) for count in (3, 4, 5))
    assert check_limited(problem, codes) == (pytest.approx(0, abs=EXACT), 4)
    for wrong in (fewer, more, (fewer + codes) / 2, least_squares(problem, codes)):
        assert check_limited(problem, with_last(codes, wrong)).gap > WRONG


def test_spams_is_given_the_square_of_the_error():
    pytest.importorskip("spams")
    solver = spams_limited(problem_of("limited-codes", residual_norm=0.4), "own Gram")
    assert solver.check(solver.run()).gap < 1e-8


def test_a_masked_code_solves_the_lasso_on_its_own_rows():
    problem = problem_of("masked-codes", lam=LAM, missing=0.25)
    masks = problem.masks()
    assert masks.sum(axis=1).tolist() == [15] * 3
    assert len(np.unique(masks, axis=0)) == 3

    def solve(masks, lam):
        lanes = zip(problem.y, masks, strict=True)
        return np.array([lasso(problem.X[rows], y[rows], lam) for y, rows in lanes])

    codes = solve(masks, LAM)
    assert check_masked(problem, codes).gap < EXACT
    for wrong in (solve(masks, 0.75 * LAM), solve(masks[::-1], LAM), each(problem, lasso, LAM)):
        assert check_masked(problem, with_last(codes, wrong)).gap > WRONG


def test_a_refit_is_least_squares_on_the_support_of_a_solution():
    problem = problem_of("codes", lam=LAM)
    fits, others = each(problem, lasso, LAM), each(problem, lasso, LAM / 10)
    refits, wider = least_squares(problem, fits), least_squares(problem, others)
    assert check_refits(problem, fits, refits).gap < EXACT
    for wrong in (fits, wider, np.where(fits == 0, 0, np.nan)):
        assert check_refits(problem, fits, with_last(refits, wrong)).gap > WRONG
    assert check_refits(problem, others, wider).gap > WRONG


def test_an_empty_support_has_an_empty_refit():
    zeros = np.zeros((3, 40))
    problem = problem_of("codes", lam=2.0)
    assert check_refits(problem, zeros, zeros) == (pytest.approx(0, abs=EXACT), 0)


@pytest.mark.parametrize(
    ("task", "keys", "message"),
    [
        ("limited-codes", {"residual_norm": 0.4, "max_features": 4}, "not both"),
        ("limited-codes", {"lam": LAM}, "lam is for the tasks"),
        ("codes", {"lam": LAM, "missing": 0.2}, "missing is for the tasks masked-codes"),
        ("masked-codes", {}, "needs lam"),
    ],
)
def test_a_case_names_its_fault(task, keys, message):
    with pytest.raises(ValueError, match=message):
        problem_of(task, **keys)
