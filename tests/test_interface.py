"""What a user sees in an editor and at a prompt."""

import doctest
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest
from mypy import api

import sasvi_jax as sj

ROOT = Path(__file__).parents[1]
USER_PROGRAM = """
import sasvi_jax as sj

X, y = [[1.0]], [1.0]
sj.lasso_path(X, y, rule="gap_safe", fit_intercept=True).coef
sj.lasso(X, y, 0.1, max_nonzero=3, warm_start=[0.0]).to_dense()
sj.lasso_path(X, y, max_nonzero=3).coef  # wrong
sj.lasso(X, y, 0.1, fit_intercpt=True)  # wrong
sj.screen(X, y, [0.0], 1.0, 0.5, rule="sasv")  # wrong
"""
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "sasvi_jax").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
def test_the_type_checker_flags_the_wrong_calls_alone(monkeypatch):
    monkeypatch.chdir(ROOT)
    # With the options of `make lint`, it finds that run's cache.
    options = "--config-file=", "--ignore-missing-imports", "--disallow-untyped-defs"
    report = api.run([*options, "-c", USER_PROGRAM])[0]
    flagged = {int(line) for line in re.findall(r"^<string>:(\d+): error", report, re.MULTILINE)}
    lines = enumerate(USER_PROGRAM.split("\n"), start=1)
    assert flagged == {number for number, line in lines if line.endswith("# wrong")}


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples_run(module):
    failed, attempted = doctest.testmod(import_module(module))
    assert attempted > failed == 0


def test_a_result_prints_one_line_also_under_a_trace():
    gap = np.array([0, 1e-3])
    result = sj.PathResult(gap, np.zeros((2, 500)), gap, gap, gap < 1e-8, gap, gap, gap)
    assert repr(result) == "PathResult(coef=float64[2, 500], converged=1 of 2, worst gap=1.0e-03)"
    printed = []
    jax.eval_shape(lambda traced: printed.append(repr(traced)), result)
    assert printed == ["PathResult(coef=float64[2, 500])"]
    assert repr(jax.tree.map(lambda _: 0, result)) == "PathResult(coef=0)"


def test_the_version_has_three_numbers():
    assert re.fullmatch(r"\d+\.\d+\.\d+", sj.__version__)


PUBLIC = [
    "sasvi_jax",
    *(f"sasvi_jax.{x}" for x in ("estimators", "inference", "plots", "sharding", "tuning")),
]


@pytest.mark.parametrize("module", list(map(import_module, PUBLIC)), ids=PUBLIC)
def test_every_public_function_documents_its_arguments_and_its_result(module):
    for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
        text = inspect.getdoc(function)
        documented = re.findall(r"^    \**(\w+): ", text.split("Returns:")[0], re.MULTILINE)
        assert documented == list(inspect.signature(function).parameters), function
        assert "Returns:" in text, function


def test_importing_the_package_loads_no_slow_dependency():
    slow = {"scipy", "jax.experimental.sparse", "sklearn", "tqdm", "matplotlib"}
    code = "import sys, sasvi_jax; print(*sys.modules)"
    root = Path(sj.__file__).parents[1]
    loaded = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert "sasvi_jax" in loaded.stdout.split()
    assert not slow.intersection(loaded.stdout.split())
