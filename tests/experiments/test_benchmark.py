from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.benchmark import runner, worker
from experiments.benchmark.__main__ import main
from experiments.benchmark.accuracy import check_paths, lasso_gaps, logistic_gaps
from experiments.benchmark.config import BenchmarkConfig, Case, Protocol, Target
from experiments.benchmark.contenders import CONTENDERS, Contender, is_peer
from experiments.benchmark.problem import build_problem
from experiments.benchmark.records import CaseRecord, Job, Outcome, read_records
from experiments.benchmark.targets import judge
from experiments.benchmark.tolerance import loosest_passing
from experiments.config import ConfigError, load_config
from experiments.data import DataSpec

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("benchmark*.toml"))
TINY = """
protocol = { repeats = 1, time_limit = 300 }

[[cases]]
name = "tiny"
data = { kind = "synthetic", rows = 20, columns = 40, nonzeros = 3 }
grid = { num = 5 }
contenders = ["sasvi_jax", "lars_path"]

[[targets]]
description = "Compiles"
cases = ["tiny"]
measure = "first-call"
goal = 1000
"""


def tiny_job(task="path", contender="lars_path", **protocol):
    case = Case(
        name="tiny",
        task=task,
        data=DataSpec(kind="synthetic", rows=20, columns=40, nonzeros=3),
        grid={"num": 5, "min_ratio": 0.2},
        contenders=[contender],
        responses=3 if task == "batch" else None,
    )
    protocol = Protocol(**{"repeats": 1, "time_limit": 300} | protocol)
    return Job(case=case, protocol=protocol, contender=contender)


def record(**results):
    outcomes = {
        name: Outcome(status=result)
        if isinstance(result, str)
        else Outcome(status="ok", times=[result])
        for name, result in results.items()
    }
    return CaseRecord(case=tiny_job().case, protocol=Protocol(), machine={}, outcomes=outcomes)


def test_command_adds_contenders_to_the_stored_case(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    for contender in ("lars_path", "sasvi_jax"):
        main([str(tmp_path / "tiny.toml"), "--out", str(tmp_path), "--contenders", contender])
    stored = read_records(tmp_path)["tiny"]
    statuses = {name: outcome.status for name, outcome in stored.outcomes.items()}
    assert statuses == {"lars_path": "ok", "sasvi_jax": "ok"}
    assert stored.machine["numpy"] == np.__version__
    assert "| met |" in (tmp_path / "report.md").read_text()
    assert (tmp_path / "times.png").read_bytes().startswith(b"\x89PNG")


def test_command_rejects_an_unknown_case(tmp_path, capsys):
    (tmp_path / "tiny.toml").write_text(TINY)
    with pytest.raises(SystemExit):
        main([str(tmp_path / "tiny.toml"), "--out", str(tmp_path), "--only", "huge"])
    assert "unknown huge; choose from tiny" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("lars_path", "lard_path", "lard_path"), ('["tiny"]', '["huge"]', "Compiles.*huge")],
)
def test_config_rejects_unknown_names(tmp_path, old, new, message):
    (tmp_path / "tiny.toml").write_text(TINY.replace(old, new))
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "tiny.toml", BenchmarkConfig)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_shipped_configs_have_a_target_for_every_case(path):
    config = load_config(path, BenchmarkConfig)
    judged = {name for target in config.targets for name in target.cases}
    assert judged == {case.name for case in config.cases}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("task", "name"),
    [(task, name) for task in CONTENDERS for name in CONTENDERS[task] if is_peer(task, name)],
)
def test_peers_solve_the_same_problem(task, name):
    outcome = worker.measure(tiny_job(task, name, repeat_seconds=1e-9))
    if find_spec(CONTENDERS[task][name].package) is None:
        assert outcome.status == "missing"
    else:
        assert outcome.status == "ok"
        assert outcome.gap <= 1e-6
        assert outcome.support > 0


def test_absent_peer_is_missing(monkeypatch):
    monkeypatch.setitem(CONTENDERS["path"], "celer", Contender("absent:path", "absent_package"))
    assert worker.measure(tiny_job(contender="celer")).status == "missing"


def test_time_limit_ends_the_worker():
    outcome = runner.run_job(tiny_job(contender="lasso_path", time_limit=1e-6))
    assert (outcome.status, outcome.times, outcome.tolerance) == ("time limit", [], 1e-6)


@pytest.mark.parametrize("start", [1e-3, 1e-8, 1e-12])
def test_tolerance_search_goes_either_way(start):
    assert loosest_passing(lambda tolerance: tolerance < 5e-8, start) == 1e-8
    assert loosest_passing(lambda tolerance: False, start) is None


def test_gaps_against_closed_forms():
    X, lambdas = np.eye(2), np.array([0.25, 0.25])
    y = np.array([2.0, -1.0])
    coef = np.array([[1.75, -0.75], [0, 0]])
    assert_allclose(lasso_gaps(X, y, lambdas, coef), [0, (1 - 0.25 / 2) ** 2], atol=1e-15)
    labels = np.array([1.0, -1.0])
    entropy = -0.25 * np.log2(0.25) - 0.75 * np.log2(0.75)
    coef = np.array([np.log(3) * labels, [0, 0]])
    assert_allclose(logistic_gaps(X, labels, lambdas, coef), [0, 1 - entropy], atol=1e-15)


@pytest.mark.parametrize("coef", [np.zeros((1, 40)), np.full((5, 40), np.nan)])
def test_short_or_nan_path_fails_the_check(coef):
    assert check_paths(build_problem(tiny_job().case, None, 0), [coef]).gap == np.inf


def test_speedup_is_over_the_fastest_accurate_peer():
    records = {
        "a": record(sasvi_jax=1, lars_path=2, celer=5, glmnet="inaccurate", cached=0.1),
        "b": record(sasvi_jax=1, lars_path=8, adelie="missing"),
    }
    worst = Target(description="", cases=["a", "b"], goal=3)
    assert judge(worst, records)[:2] == ("missed", (2, False))
    mean = judge(worst.model_copy(update={"over_cases": "geometric-mean"}), records)
    assert (mean.result, mean.figure.value) == ("met", pytest.approx(4))


@pytest.mark.parametrize(
    ("ours", "peer", "expected"),
    [
        (2, "time limit", ("met", (15, True))),
        (20, "time limit", ("not measured", (1.5, True))),
        (2, "missing", ("not measured", None)),
        ("inaccurate", 100, ("missed", None)),
    ],
)
def test_unfinished_runs_are_never_extrapolated(ours, peer, expected):
    target = Target(description="", cases=["a"], goal=3)
    assert judge(target, {"a": record(sasvi_jax=ours, celer=peer)})[:2] == expected


def test_growth_is_an_exponent_in_p():
    records = {"a": record(sasvi_jax=1), "b": record(sasvi_jax=100)}
    records["a"].outcomes["sasvi_jax"].shape = (5, 10)
    records["b"].outcomes["sasvi_jax"].shape = (5, 100)
    verdict = judge(
        Target(description="", cases=["a", "b"], measure="time-growth", goal=1), records
    )
    assert (verdict.result, verdict.figure.value) == ("missed", pytest.approx(2))
