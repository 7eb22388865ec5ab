"""What a new user does first: install the package, run the README's example, run the demo."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYTHON = sys.executable
PRINT_LOCATION = "\nimport sasvi_jax\nprint(sasvi_jax.__file__)"


def run(*command, cwd, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    for name in ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS"):  # a user has none of the suite's
        environment.pop(name, None)
    finished = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, encoding="utf-8", timeout=600
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@pytest.fixture(scope="module")
def run_example(tmp_path_factory):
    """Runs the README's Python blocks, and returns the folder that the package came from."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    assert "lasso_path" in blocks[0]
    assert "vmap" in blocks[0]
    cache = tmp_path_factory.mktemp("compiled")

    def run_in(folder, **variables):
        command = (PYTHON, "-W", "error::UserWarning", "-c", "".join(blocks) + PRINT_LOCATION)
        output = run(*command, cwd=folder, JAX_COMPILATION_CACHE_DIR=cache, **variables)
        return Path(output.splitlines()[-1]).parents[1]

    return run_in


@pytest.fixture
def source(tmp_path):
    """A copy of the files that a build reads, with any uncommitted changes."""
    folder = tmp_path / "source"
    shutil.copytree(ROOT / "sasvi_jax", folder / "sasvi_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def built_wheel(source):
    run(PYTHON, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    (wheel,) = (source / "dist").glob("*-py3-none-any.whl")
    return wheel


def git_url(source):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    identity = ("-c", "user.name=Test", "-c", "user.email=test@example.com")
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    run("git", *identity, "commit", "--no-gpg-sign", "--message", "Test", cwd=source)
    return f"git+{source.as_uri()}"


def test_example_runs_in_the_checkout(run_example):
    assert run_example(ROOT).samefile(ROOT)


@pytest.mark.slow
@pytest.mark.parametrize("package", [built_wheel, git_url])
def test_example_runs_outside_the_checkout(package, source, run_example, tmp_path):
    target = tmp_path / "installed"
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check")
    run(PYTHON, "-m", "pip", "install", *offline, "--target", target, package(source), cwd=tmp_path)
    assert run_example(tmp_path, PYTHONPATH=target).samefile(target)


def test_core_imports_without_the_extras_and_changes_no_setting():
    script = """
import sys
sys.modules.update(sklearn=None, matplotlib=None, optax=None)  # importing these now fails
import jax
before = dict(jax.config.values)
import sasvi_jax as sj
print(sj.lambda_max([[1.0, 2.0]], [3.0]))
assert before.items() <= jax.config.values.items()
"""
    assert float(run(PYTHON, "-c", script, cwd=ROOT)) == 6


@pytest.mark.slow
def test_demo_reports_discards_gap_and_time():
    output = run(PYTHON, "-m", "experiments.demo", cwd=ROOT, PYTHONIOENCODING="utf-8")
    assert "100 of 100" in output
    assert float(re.search(r"features discarded: ([\d.]+)%", output)[1]) > 50
    assert float(re.search(r"recomputed in NumPy: (\S+)\)", output)[1]) <= 1e-8
    assert float(re.search(r"time: +([\d.]+) s", output)[1]) > 0
    again = run(PYTHON, "-m", "experiments.demo", cwd=ROOT, PYTHONIOENCODING="utf-8")
    assert "compiled 0 programs" in again
