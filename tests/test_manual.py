"""The manual's code runs, and the tutorial prints what it shows."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    text, names = (DOCS / "tutorial.md").read_text("utf-8"), {}
    steps = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", text, re.DOTALL)
    assert len(steps) == text.count("```python") > 0
    monkeypatch.chdir(tmp_path)
    for code, shown in steps:
        exec(code, names)
        assert capsys.readouterr().out == shown


def run_page(name, tmp_path, monkeypatch, capsys):
    text, names = (DOCS / name).read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        exec(code, names)
        assert capsys.readouterr().out == shown
    return names


@pytest.mark.slow
def test_screening_in_your_own_solver_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    names = run_page("own_solver.md", tmp_path, monkeypatch, capsys)
    assert (names["by_sasvi"] <= names["by_gap_safe"]).all()
    assert (tmp_path / "survivors.png").exists()
    assert (tmp_path / "steps.png").exists()


@pytest.mark.slow
def test_the_jobs_find_the_planted_features():
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (DOCS / "jobs.md").read_text("utf-8"), re.DOTALL
    ):
        exec(code, names)
    assert names["stable"][:3].all()
    assert (names["low"][:3] > 0).all()


@pytest.mark.slow
def test_sparse_codes_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    names = run_page("codes.md", tmp_path, monkeypatch, capsys)
    assert names["values"][-1] < 0.7 * names["values"][0]
    assert (tmp_path / "inpainting.png").exists()
