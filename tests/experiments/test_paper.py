"""Configuration, resumption and reports, on records made by hand: nothing is compiled."""

import bz2
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

from experiments.config import ConfigError, load_config
from experiments.data import DataSpec, load_data
from experiments.paper import runner
from experiments.paper.__main__ import main
from experiments.paper.config import PaperConfig
from experiments.paper.discards import count_discards
from experiments.paper.jobs import plan_jobs
from experiments.paper.problem import build_problem
from experiments.paper.records import Record, read_record, record_path
from experiments.paper.worker import measure

CONFIGS = Path(__file__).parents[2] / "configs"
DATASET = """
[[datasets]]
name = "toy"
data = { kind = "synthetic" }
paper_seconds = { none = 88.55, sasvi = 2.49 }
"""
TIMES = 'experiments = ["times"]\nrules = ["none", "safe", "sasvi"]\n'


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command with solves of given lengths; returns the jobs run and the report."""

    def run(settings, seconds, *flags, status=0):
        started = []

        def run_job(_, job):
            started.append(job.name)
            outcome = seconds[job.task.method]
            if outcome == "interrupt":
                raise KeyboardInterrupt
            if isinstance(outcome, str):
                return Record(job=job, status=outcome, message="the cause")
            if outcome * (1 + job.seed) > job.time_limit:
                return Record(job=job, status="time limit")
            return Record(job=job, status="ok", seconds=outcome * (1 + job.seed), gap=1e-7)

        monkeypatch.setattr(runner.Worker, "run", run_job)
        (tmp_path / "toy.toml").write_text(settings + DATASET)
        assert main([str(tmp_path / "toy.toml"), "--out", str(tmp_path), *flags]) == status
        report = tmp_path / "report.md"
        return started, report.read_text(encoding="utf-8") if report.exists() else None

    return run


SECONDS = {"none": 40.0, "safe": 20.0, "sasvi": 2.0, "pooled": 0.5, "default": 0.1}


def test_table_has_means_their_spread_and_the_papers_speedups(run, capsys):
    _, report = run(TIMES + "trials = 2", SECONDS)
    assert "| no screening | 60 |" in report
    assert "| no screening | 60 |" in capsys.readouterr().out
    assert "| no screening | 28.3 |" in report  # of 40 and 80
    assert "| Sasvi | 20× (paper 36×) |" in report
    assert "| Sasvi, pooled scan | 80× (paper 36×) |" in report
    assert "| default engine | 400× |" in report


def test_a_time_limit_gives_bounds_and_never_an_estimate(run):
    _, report = run(TIMES + "time_limit = 10", SECONDS)
    assert "| no screening | > 10 (time limit) |" in report
    assert "| Sasvi | > 5× (paper 36×) |" in report
    assert "| SAFE | – |" in report

    _, report = run(TIMES + "trials = 2\ntime_limit = 50", SECONDS)
    assert "| no screening | > 45 (time limit in 1 of 2) |" in report


def test_resumes_at_the_solve_that_was_interrupted(run):
    run(TIMES, SECONDS | {"sasvi": "interrupt"}, status=130)
    started, report = run(TIMES, SECONDS, "--report-only")
    assert not started
    assert "| Sasvi | not run |" in report
    started, _ = run(TIMES, SECONDS)
    assert started == [f"toy/seed-0/time-{method}" for method in ("sasvi", "pooled", "default")]


def test_a_mean_of_fewer_trials_says_so(run):
    run(TIMES, SECONDS)
    _, report = run(TIMES + "trials = 3", SECONDS, "--report-only")
    assert "| Sasvi | 2 (1 of 3 trials) |" in report


def test_slow_rules_are_timed_last():
    jobs = plan_jobs(load_config(CONFIGS / "paper.toml", PaperConfig))
    timed = [job.name for job in jobs if job.task.kind == "times"]
    assert timed[-20:-15] == [f"MNIST/seed-{seed}/time-none" for seed in range(5)]
    assert timed == [job.name for job in jobs[: len(timed)]]


def test_reruns_only_what_a_change_affects(run):
    run(TIMES + "time_limit = 30", SECONDS)
    assert run(TIMES + "time_limit = 30", SECONDS)[0] == []
    assert run(TIMES + "time_limit = 90", SECONDS)[0] == ["toy/seed-0/time-none"]
    assert all("seed-1" in name for name in run(TIMES + "trials = 2", SECONDS)[0])
    assert len(run(TIMES + "tol = 1e-8", SECONDS)[0]) == 5


def test_a_failure_is_reported_and_tried_again(run):
    _, report = run(TIMES, SECONDS | {"safe": "failed"}, status=1)
    assert "- toy/seed-0/time-safe: the cause" in report
    assert run(TIMES, SECONDS)[0] == ["toy/seed-0/time-safe"]


def test_missing_data_is_tried_once_and_keeps_its_column(run):
    started, report = run(TIMES, dict.fromkeys(SECONDS, "missing"))
    assert len(started) == 1
    assert "| Sasvi | missing |" in report


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("trails = 2", "trails: unknown key"),
        ('rules = ["savsi"]', "rules.0: .*savsi"),
        ('rules = ["dpp", "dpp"]', "rules has 'dpp' twice"),
        ('rules = ["none"]', "rules needs more"),
        ('dtype = "float16"', "dtype"),
        ("time_limit = 0", "time_limit"),
        ("accuracy_tols = [0.0]", "accuracy_tols.0"),
        (DATASET, "datasets has 'toy' twice"),
    ],
)
def test_a_bad_configuration_names_the_key(tmp_path, settings, message):
    (tmp_path / "bad.toml").write_text(settings + DATASET)
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "bad.toml", PaperConfig)


@pytest.mark.parametrize("name", ["paper", "paper-quick", "paper-accuracy", "paper-tight"])
def test_shipped_configurations_give_each_job_its_own_file(tmp_path, name):
    text = (CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
    (tmp_path / "marked.toml").write_text(text, encoding="utf-8-sig")
    jobs = plan_jobs(load_config(tmp_path / "marked.toml", PaperConfig))
    assert len({job.name for job in jobs}) == len(jobs) > 0


def test_pie_is_missing_until_its_file_is_there(tmp_path):
    jobs = plan_jobs(load_config(CONFIGS / "paper.toml", PaperConfig))
    job = next(job for job in jobs if job.dataset == "PIE")
    record = measure(job, tmp_path)
    assert record.status == "missing"
    assert "FaceData.html" in record.message

    faces = np.random.default_rng(0).integers(256, size=(7, 1024), dtype=np.uint8)
    io.savemat(tmp_path / "PIE_32x32.mat", {"fea": faces, "gnd": np.ones((7, 1))})
    X, y, lambdas = build_problem(job, tmp_path)
    assert X.shape == (1024, 6)
    assert_allclose(lambdas, np.abs(y @ X).max() * np.linspace(1, 0.05, 100))


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("own.svm", "1.5 1:2\r\n-1 2:3\r\n".encode("utf-8-sig")),
        ("own.svm", "1.5 1:2\r-1 2:3\r".encode("utf-16")),
        ("own.bz2", bz2.compress(b"1.5 1:2\n-1 2:3\n")),
    ],
    ids=["mark", "utf-16", "bz2"],
)
def test_libsvm_files_as_people_save_them(tmp_path, file, content):
    (tmp_path / file).write_bytes(content)
    X, y = load_data(DataSpec(kind="own", file=file), tmp_path)
    assert_array_equal(X.toarray(), [[2, 0], [0, 3]])
    assert_array_equal(y, [1.5, -1])


def test_a_trial_on_unclipped_stocks_is_not_resumed(tmp_path):
    job, *_ = plan_jobs(PaperConfig(datasets=[{"name": "stocks", "data": {"kind": "stocks"}}]))
    record, path = Record(job=job, status="ok"), record_path(job, tmp_path)
    path.parent.mkdir(parents=True)
    path.write_text(record.model_dump_json())
    assert read_record(job, tmp_path) == record
    path.write_text(record.model_dump_json(exclude={"job": {"data_revision"}}))
    assert read_record(job, tmp_path) is None


def test_wrong_discards_do_not_raise_the_rejection_ratio():
    discarded = np.array([[True, True, False], [False, False, False]])
    counts = count_discards(discarded, np.array([[1.0, 0, 0], [1, 2, 3]]))
    assert counts.rejection_ratio == [0.5, 1.0]
    assert counts.wrong == [1, 0]
