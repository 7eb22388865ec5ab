import os
import re
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import gaps
from experiments.benchmark import runner, worker
from experiments.benchmark.__main__ import main
from experiments.benchmark.accuracy import check_paths
from experiments.benchmark.config import BenchmarkConfig, Case, Protocol, Target
from experiments.benchmark.contenders import CONTENDERS, Contender, is_peer
from experiments.benchmark.peers import screening
from experiments.benchmark.peers.lars import lars_path
from experiments.benchmark.problem import Solver, build_problem
from experiments.benchmark.records import CaseRecord, Job, Outcome, Variant, read_records
from experiments.benchmark.report import render_report
from experiments.benchmark.targets import judge
from experiments.benchmark.trips import with_ticks
from experiments.config import ConfigError, load_config
from experiments.data import DataSpec, readers
from experiments.gaps import lasso_gaps, logistic_gaps

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("benchmark*.toml"))
TINY = """
protocol = { repeats = 1, time_limit = 300 }

[[cases]]
name = "tiny"
data = { kind = "synthetic", rows = 20, columns = 40, nonzeros = 3 }
grid = { num = 5 }
contenders = ["from-numpy", "baseline", "lars_path"]

[[targets]]
description = "Compiles"
cases = ["tiny"]
contender = "from-numpy"
measure = "first-call"
goal = 1000
"""


KEYS_OF_TASK = {"batch": {"responses": 3}, "codes": {"responses": 3, "lam": 2.0}}
KEYS_OF_TASK["code-gradient"] = KEYS_OF_TASK["masked-codes"] = KEYS_OF_TASK["codes"]
KEYS_OF_TASK["limited-codes"] = {"responses": 3, "max_features": 4}
KEYS_OF_TASK["screening"] = {"responses": 3}
KEYS_OF_TASK["multitask"] = {"tasks": 3}
KEYS_OF_TASK["graph"] = {"gap": 1e-2}
KEYS_OF_TASK["batch-cross-validation"] = {"responses": 3}
GROUPED = DataSpec(kind="synthetic-groups", rows=20, columns=40, nonzeros=4, group_size=2)


def tiny_job(task="path", contender="lars_path", **keys):
    case = Case(
        name="tiny",
        task=task,
        data=GROUPED
        if task == "groups"
        else DataSpec(kind="synthetic", rows=20, columns=40, nonzeros=3),
        contenders=[contender],
        **{"grid": {"num": 5, "min_ratio": 0.2}} | KEYS_OF_TASK.get(task, {}) | keys,
    )
    return Job(case=case, protocol=Protocol(repeats=1, time_limit=300), contender=contender)


def problem_of(job):
    return build_problem(job.case, None, 0)


def assert_solves(job):
    """With each of the contender's settings."""
    if find_spec(job.entry.package) is None:
        pytest.skip(f"{job.entry.package} is not installed")
    problem = problem_of(job)
    for variant in runner.variants(job.entry, problem):
        outcome = worker.measure(job.model_copy(update={"variant": variant}), problem)
        assert outcome.status == "ok"
        if job.case.task not in ("stability", "stars", "intervals", "screening"):  # no single fit
            assert outcome.gap <= job.gap
            assert outcome.support > 0


def run_alone(job, out, **options):
    runner.run_case(job.case, job.protocol, job.case.contenders, None, out, **options)
    return read_records(out)["tiny"].outcomes[job.contender]


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(worker, "_SETTLE_SECONDS", 0)


def record(**results):
    outcomes = {
        name: Outcome(status=result)
        if isinstance(result, str)
        else Outcome(status="ok", times=[result])
        for name, result in results.items()
    }
    return CaseRecord(case=tiny_job().case, protocol=Protocol(), machine={}, outcomes=outcomes)


@pytest.mark.slow
def test_command_adds_contenders_to_the_stored_case(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    for contender in ("lars_path", "*numpy", "baseline"):
        options = ["--out", str(tmp_path), "--whole-process", "--contenders", contender]
        main([str(tmp_path / "tiny.toml"), *options])
    stored = read_records(tmp_path)["tiny"]
    statuses = {name: outcome.status for name, outcome in stored.outcomes.items()}
    assert statuses == {"lars_path": "ok", "from-numpy": "ok", "baseline": "missing"}
    assert stored.machine["numpy"] == np.__version__
    assert stored.outcomes["lars_path"].blas
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "| met |" in report
    assert re.search(r"\| tiny( \| [\d.e-]+){4} \(lars_path\) \|", report.split("## Whole")[1])
    assert f"JAX ran on: {jax.devices()[0].device_kind}." in report
    assert (tmp_path / "speedups.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--only", "unknown huge; choose from tiny"),
        ("--baseline", "huge holds no package"),
        ("--baseline-python", "huge is no program"),
    ],
)
def test_command_rejects_an_unknown_name(tmp_path, capsys, option, message):
    (tmp_path / "tiny.toml").write_text(TINY)
    with pytest.raises(SystemExit):
        main([str(tmp_path / "tiny.toml"), "--out", str(tmp_path), option, "huge"])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lars_path", "lard_path", "lard_path"),
        ('["tiny"]', '["huge"]', "Compiles.*huge"),
        ("grid = { num = 5 }", "lam = 0.1", "lam is for the tasks codes"),
        ("grid = { num = 5 }", 'task = "batch"', "needs responses"),
        ('name = "tiny"', 'name = "a b"', "cannot hold a space"),
    ],
)
def test_config_names_its_fault(tmp_path, old, new, message):
    (tmp_path / "tiny.toml").write_text(TINY.replace(old, new))
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "tiny.toml", BenchmarkConfig)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_shipped_configs_have_a_target_for_every_case(path):
    config = load_config(path, BenchmarkConfig)
    judged = {name for target in config.targets for name in target.cases}
    assert judged == {case.name for case in config.cases}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("task", "name"),
    [(task, name) for task in CONTENDERS for name in CONTENDERS[task] if is_peer(task, name)],
)
def test_peers_solve_the_same_problem(task, name):
    assert_solves(tiny_job(task, name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["screen", "survivors", "batched-sure_removal", "two-products"])
def test_our_screening_agrees_with_the_formula_in_numpy(name):
    assert_solves(tiny_job("screening", name, grid={"num": 20}))


def test_the_checks_of_screening_refuse_a_wrong_answer():
    problem = problem_of(tiny_job("screening", "screen", grid={"num": 20}))
    kept, floor = screening.screen(problem), screening.sure_removal(problem)
    for wrong in (np.zeros((3, 40), bool), np.ones((3, 40), bool)):
        with pytest.raises(ValueError, match="survivors are not those"):
            kept.check(wrong)
    for factor in (0.95, 1.05):
        with pytest.raises(ValueError, match="not where the bound"):
            floor.check(factor * floor.run())


@pytest.mark.parametrize("name", ["sasvi_jax", "lars_path", "lasso_path", "glmnet"])
@pytest.mark.slow
def test_intercept_and_standardising_mean_the_same_to_all(name):
    assert_solves(tiny_job(contender=name, standardize=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        tiny_job("codes", "memmap", max_nonzero=20),
        tiny_job("code-gradient", "value_and_grad"),
        tiny_job("graph", "from-numpy", gap=1e-8),
        tiny_job("subsamples", "from-numpy", subsamples=4),
    ],
    ids=["compact codes", "gradient", "graph", "subsamples"],
)
def test_our_batches_pass_the_check(job):
    assert worker.measure(job, problem_of(job)).status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "status"), [("sasvi_jax", "inaccurate"), ("full-width", "ok")])
def test_only_the_full_width_ignores_too_small_a_max_kept(name, status):
    job = tiny_job("batch", name, solver="fista", fixed_steps=500, max_kept=1)
    assert worker.measure(job, problem_of(job)).status == status


@pytest.mark.parametrize("setting", ["no Gram", "Gram"])
def test_lars_puts_back_the_columns_that_it_swaps(setting):
    # Far enough down the path that features leave it, too.
    solver = lars_path(
        problem_of(tiny_job("batch", responses=9, grid={"min_ratio": 1e-3})), setting
    )
    solver.set_up()
    assert solver.check(solver.run()).gap < 1e-9


def test_loop_is_scaled_with_its_shared_work_counted_once(monkeypatch):
    job, solved = tiny_job("batch", responses=8, loop_responses=2), []

    def prepare(problem):
        solved.append(len(problem.y))
        return Solver(run=lambda: 3.0, check=lambda output: None, set_up=lambda: 5.0)

    monkeypatch.setattr(worker.pkgutil, "resolve_name", lambda name: prepare)
    monkeypatch.setattr(worker, "timed", lambda work, limit=0: (None, float(np.max(work()))))
    assert worker.measure(job, problem_of(job)).times == [5 + 3 * 8 / 2]
    assert solved == [2]


def test_fastest_accurate_variant_counts_and_stops_the_later_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Haswell")
    ends, jobs = iter([("ok", 4), ("inaccurate", 1), *[("ok", 5)] * 2, ("ok", 2), ("ok", 3)]), []

    def run_job(job, source):
        jobs.append(job)
        status, seconds = next(ends)
        return Outcome(status=status, times=[seconds])

    monkeypatch.setattr(runner, "run_job", run_job)
    outcome = run_alone(tiny_job(), tmp_path)
    assert (outcome.time, outcome.setting) == (2, "Gram, OPENBLAS_* unset")
    assert outcome.other_settings["no Gram"] == "inaccurate"
    assert jobs[0].cutoff is None
    assert 2 < jobs[-1].cutoff < 4 < jobs[1].cutoff


@pytest.mark.parametrize("clears", [True, False])
def test_blas_variables_are_unset_for_the_worker(tmp_path, monkeypatch, clears):
    def run_worker(module, job, source, environment, crashed, python):
        return Outcome(status="ok", blas=environment.get("OPENBLAS_L2_SIZE", ""))

    monkeypatch.setenv("OPENBLAS_L2_SIZE", "512")
    monkeypatch.setattr(runner, "run_worker", run_worker)
    job = tiny_job().model_copy(update={"variant": Variant(clears_blas_variables=clears)})
    assert runner.run_job(job, tmp_path / "problem").blas == ("" if clears else "512")


def test_only_a_second_process_finds_stored_programs(tmp_path, monkeypatch):
    package = tmp_path / "earlier" / "sasvi_jax"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text(
        "import os; raise SystemExit(os.environ['SASVI_JAX_CACHE_DIR'])"
    )
    job = tiny_job(contender="baseline-numpy").model_copy(update={"baseline": package.parent})
    assert os.environ["SASVI_JAX_CACHE_DIR"] not in runner.run_job(job, tmp_path).message

    def run_worker(module, job, source, environment, crashed, programs=None, python=None):
        folders.append(programs)
        return Outcome(status="ok", times=[len(folders)])

    folders = []
    monkeypatch.setattr(runner, "run_worker", run_worker)
    outcome = run_alone(tiny_job(contender="from-numpy"), tmp_path, whole_process=True)
    assert (outcome.times, outcome.processes) == ([1], [2, 3])
    assert folders[0] is None
    assert folders[1] == folders[2] is not None


def test_baseline_is_imported_from_its_own_checkout(tmp_path):
    package = tmp_path / "earlier" / "sasvi_jax"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("import sasvi_jax.inner")
    (package / "inner.py").write_text("raise SystemExit('the earlier commit')")
    outcome = run_alone(tiny_job(contender="baseline"), tmp_path, baseline=package.parent)
    assert outcome.message == "exit status 1: the earlier commit"


def test_only_the_baseline_runs_under_its_own_python(tmp_path):
    python = tmp_path / "python"
    python.write_text("#!/bin/sh\necho the other Python >&2; exit 3")
    python.chmod(0o700)
    options = {"baseline": tmp_path, "baseline_python": str(python)}
    outcome = run_alone(tiny_job(contender="baseline"), tmp_path, **options)
    assert outcome.message == "exit status 3: the other Python"
    assert run_alone(tiny_job("logistic", "liblinear"), tmp_path, **options).status == "ok"


def test_absent_peer_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(CONTENDERS["path"], "celer", Contender("absent:path", "absent_package"))
    assert run_alone(tiny_job(contender="celer"), tmp_path).status == "missing"


def test_a_response_with_no_path_is_bad_data(tmp_path):
    np.savez(tmp_path / "own.npz", X=np.eye(4)[:, :2], y=[0.0, 0, 1, 2])
    job = tiny_job()
    case = job.case.model_copy(update={"data": DataSpec(kind="own", file="own.npz")})
    runner.run_case(case, job.protocol, case.contenders, tmp_path, tmp_path)
    outcome = read_records(tmp_path)["tiny"].outcomes[job.contender]
    assert outcome.status == "bad data"
    assert "orthogonal to every column" in outcome.message


def test_a_record_of_unclipped_stocks_is_named_and_not_added_to(tmp_path, monkeypatch):
    prices = np.random.default_rng(0).lognormal(size=(9, 4))
    monkeypatch.setattr(readers, "read_stock_prices", lambda: prices)
    monkeypatch.setattr(runner, "run_job", lambda job, source: Outcome(status="ok", times=[1]))
    case = Case(name="tiny", data=DataSpec(kind="stocks"), contenders=["lars_path", "from-numpy"])

    def run(*contenders):
        runner.run_case(case, Protocol(), contenders, None, tmp_path)
        return read_records(tmp_path)

    run("lars_path")
    stored = run("from-numpy")["tiny"]
    assert list(stored.outcomes) == case.contenders
    (tmp_path / "tiny.json").write_text(stored.model_dump_json(exclude={"data_revision"}))
    assert "changed since these cases ran: tiny" in render_report([], read_records(tmp_path), "")
    records = run("from-numpy")
    assert list(records["tiny"].outcomes) == ["from-numpy"]
    assert "changed since" not in render_report([], records, "")


def test_time_limit_ends_the_worker(tmp_path):
    outcome = run_alone(tiny_job("logistic", "liblinear", time_limit=1e-6), tmp_path)
    assert (outcome.status, outcome.times, outcome.tolerance) == ("time limit", [], 1e-6)


@pytest.mark.parametrize("start", [1e-3, 1e-8, 1e-12])
def test_tolerance_search_goes_either_way(start):
    assert worker.loosest_passing(lambda tolerance: tolerance < 5e-8, start) == 1e-8
    assert worker.loosest_passing(lambda tolerance: False, start) is None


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
    assert check_paths(problem_of(tiny_job()), [coef]).gap == np.inf


def test_one_wrong_lane_fails_the_batch(monkeypatch):
    monkeypatch.setattr(gaps, "_ENTRIES_PER_PASS", 1)  # so that the lanes span several passes
    problem = problem_of(tiny_job("batch", responses=9))
    solver = lars_path(problem, "no Gram")
    solver.set_up()
    paths = solver.run()
    assert check_paths(problem, paths).gap < 1e-12
    assert check_paths(problem, [*paths[:-1], 0.9 * paths[-1]]).gap > 1e-3


def test_wrong_intercept_fails_the_check():
    problem = problem_of(tiny_job(standardize=True))
    coef, intercept = lars_path(problem, "no Gram").run()
    gap = check_paths(problem, [coef], intercept + 0.1 * problem.y.std()).gap
    assert gap == pytest.approx(0.01)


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


def test_stopped_peer_bounds_the_speedup_by_its_own_limit():
    records = {"a": record(sasvi_jax=1, celer="time limit", lars_path=9)}
    records["a"].outcomes["celer"].limit = 4
    assert judge(Target(description="", cases=["a"], goal=3), records)[:2] == ("met", (4, True))


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("first-call-ratio", 0.25),
        ("passes", 20),
        ("extra-gigabytes", 3),
        ("batch-growth", 0.5),
        ("trips-growth", 4),
    ],
)
def test_measures(measure, expected):
    records = {"a": record(sasvi_jax=1), "b": record(sasvi_jax=2, baseline=1)}
    for stored, responses in zip(records.values(), (10, 40), strict=True):
        stored.case = tiny_job("batch", responses=responses).case
        stored.outcomes["sasvi_jax"].shape = (5, 10)
        stored.outcomes["sasvi_jax"].trips = 7 * responses
    ours, baseline = records["b"].outcomes.values()
    ours.first_call, baseline.first_call, ours.pass_time = 3, 12, 0.1
    ours.temporary_bytes, ours.solve_bytes, ours.output_bytes = 10**9, 5 * 10**9, 2 * 10**9
    cases = ["a", "b"] if measure.endswith("growth") else ["b"]
    target = Target(description="", cases=cases, measure=measure, against=["baseline"], goal=1)
    assert judge(target, records).figure.value == pytest.approx(expected)


def test_trips_are_counted_in_nested_loops_of_the_accelerator_branch():
    @jax.jit
    def count_down(start):
        return jax.lax.while_loop(lambda left: left > 0, lambda left: left - 1, start)

    def function(starts):
        def in_turn():
            return jax.lax.map(count_down, starts)

        def together():
            return jax.lax.cond(starts[0] > 0, in_turn, lambda: starts) + jax.vmap(count_down)(
                starts
            )

        return jax.lax.platform_dependent(cpu=lambda: starts, default=together)

    ticks = []
    result = jax.jit(with_ticks(function, lambda: ticks.append(None)))(np.array([2, 5, 4]))
    assert result.tolist() == [0, 0, 0]
    jax.effects_barrier()
    assert len(ticks) == 3 + (2 + 5 + 4) + 5


def test_growth_is_an_exponent_in_p():
    records = {"a": record(sasvi_jax=1), "b": record(sasvi_jax=100)}
    records["a"].outcomes["sasvi_jax"].shape = (5, 10)
    records["b"].outcomes["sasvi_jax"].shape = (5, 100)
    verdict = judge(
        Target(description="", cases=["a", "b"], measure="time-growth", goal=1), records
    )
    assert (verdict.result, verdict.figure.value) == ("missed", pytest.approx(2))
