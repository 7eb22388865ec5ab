"""The paper's experiments on tiny problems, with real solves."""

import json
import os
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sasvi_jax as sj
from experiments.config import load_config
from experiments.paper.__main__ import main
from experiments.paper.config import PaperConfig
from experiments.paper.discards import count_discards, discarded_as_printed
from experiments.paper.geometry import exact_solution, region_outlines
from experiments.paper.jobs import plan_jobs
from experiments.paper.printed_rule import printed_bounds
from experiments.paper.problem import Problem
from experiments.paper.runner import Worker

TINY = """
experiments = ["times", "rejection", "accuracy", "geometry"]
rules = ["sasvi"]
accuracy_tols = [1e-2]
grid = { num = 20 }

[[datasets]]
name = "tiny"
data = { kind = "synthetic", rows = 20, columns = 60, nonzeros = 5 }
"""


@pytest.mark.slow
def test_end_to_end_and_a_real_time_limit(tmp_path, monkeypatch):
    flags = os.environ.get("XLA_FLAGS", "")  # the workers spend their time compiling
    monkeypatch.setenv("XLA_FLAGS", f"{flags} --xla_backend_optimization_level=0".strip())
    (tmp_path / "tiny.toml").write_text(TINY)
    assert main([str(tmp_path / "tiny.toml"), "--out", str(tmp_path)]) == 0

    stored = {p.stem: json.loads(p.read_bytes()) for p in tmp_path.glob("trials/tiny/seed-0/*")}
    assert {record["status"] for record in stored.values()} == {"ok"}
    for name in ("time-sasvi", "time-pooled", "time-default"):
        assert stored[name]["gap"] <= 1e-6
        assert {"device", "jax"} <= stored[name]["environment"].keys()
    exact, rough = stored["rejection"]["discards"], stored["accuracy-0.01"]["discards"]
    assert np.mean(exact["sasvi"]["rejection_ratio"]) > 0.8
    assert sum(exact["sasvi"]["wrong"]) == sum(rough["sasvi"]["wrong"]) == 0
    assert np.mean(rough["sasvi"]["rejection_ratio"]) < np.mean(exact["sasvi"]["rejection_ratio"])
    assert len(rough["printed"]["wrong"]) == 19
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    for figure in ("rejection.png", "accuracy.png", "bounds.png", "regions.png"):
        assert f"({figure})" in report
        assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")

    config = load_config(tmp_path / "tiny.toml", PaperConfig)
    job = next(job for job in plan_jobs(config) if job.name.endswith("time-sasvi"))
    with closing(Worker(tmp_path, tmp_path / "compiled")) as worker:
        record = worker.run(job.model_copy(update={"time_limit": 1e-6}))
        assert (record.status, record.seconds) == ("time limit", None)
        assert worker.run(job).status == "ok"


def test_theorem_3_as_printed_drops_an_active_feature_of_an_inexact_solution():
    X = np.array([[0.0, 0, 2, 3], [-3, -2, 2, 3], [-2, -1, 3, -1]])
    y = np.array([-2.0, 4, -3])
    exact = np.maximum(*printed_bounds(X, y, np.array([-6, 0, -7, 4]) / 11, 4, 3))
    rough = np.maximum(*printed_bounds(X, y, np.array([-0.5, 0, -0.6, 0.4]), 4, 3))
    assert_allclose(exact, [1.23968, 0.95827, 1.35308, 1.02244], atol=1e-5)
    assert_allclose(rough, [1.28455, 0.98291, 1.58694, 0.84901], atol=1e-5)

    path = np.array([[-0.5, 0, -0.6, 0.4], [-10 / 11, 0, -1, 5 / 11]])
    discarded = discarded_as_printed(Problem(X, y, np.array([4.0, 3.0])), path)
    assert count_discards(discarded, path[1:]).wrong == [1]


def test_theorem_3_as_printed_is_the_librarys_bound_at_exact_solutions():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((4, 40)), rng.standard_normal(4)
    lambda_max = np.abs(y @ X).max()
    for first, second in [(1, 0.7), (0.8, 0.2), (0.4, 0.35)]:
        lam1, lam2 = first * lambda_max, second * lambda_max
        coef = exact_solution(X, y, lam1) if first < 1 else np.zeros(40)
        ours = sj.sasvi_bounds(X, y, coef, lam1, lam2)
        assert_allclose(printed_bounds(X, y, coef, lam1, lam2), ours, atol=1e-5)


def test_drawn_regions_are_the_papers():
    X, y = np.array([[1.0, 0.6, -0.2], [0.2, 0.8, 1.0]]), np.array([1.0, 0.4])
    lam1, lam2 = 0.8, 0.5
    coef = exact_solution(X, y, lam1)
    theta = (y - X @ coef) / lam1
    outlines = region_outlines(X, y, coef, lam1, lam2)

    reach = (outlines["sasvi"] @ X).max(axis=0)
    assert_allclose(reach, printed_bounds(X, y, coef, lam1, lam2)[0], atol=5e-3)
    dpp_radius = np.linalg.norm(y) * (1 / lam2 - 1 / lam1)
    assert_allclose(np.linalg.norm(outlines["dpp"] - theta, axis=1), dpp_radius, atol=1e-5)
    safe_radius = np.linalg.norm(y / lam2 - theta)
    assert_allclose(np.linalg.norm(outlines["safe"] - y / lam2, axis=1), safe_radius, atol=1e-5)
