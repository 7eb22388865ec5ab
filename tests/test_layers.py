"""Data flows one way through the package: no module imports from a later stage."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sasvi_jax"
STAGES = [
    "_runtime",
    "_lanes",
    "_problem",
    "_inputs",
    "_screening",
    "_solver",
    "_path",
    "_derivative",
    "_fit",
    "_selection",
]
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
# The designs themselves, and the conversion of a caller's X to one.
KNOW_THE_DESIGNS = {
    *(Path("_problem", f"{name}.py") for name in ("dense", "sparse", "widened", "gram")),
    *(Path("_inputs", f"{name}.py") for name in ("data", "prepared", "sparse")),
}


def stage(name):
    """The place of a top-level name of the package; public ones come last."""
    if name.startswith("_") and not name.startswith("__"):
        assert name in STAGES, f"{name} has no place in the order of stages"
        return STAGES.index(name)
    return len(STAGES)


def imported_names(source, package):
    """The top-level names of sasvi_jax that `source` imports; "" for the package itself."""
    targets = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            targets += [f"{base}.{alias.name}" for alias in node.names]
    parts = [f"{target}.".split(".") for target in targets]
    return {name for root, name, *_ in parts if root == PACKAGE.name}


def test_every_form_of_import_is_seen():
    source = """
import numpy, sasvi_jax, sasvi_jax._fit
from sasvi_jax import _path
from .._problem.design import Design
def late():
    from . import engine
"""
    found = imported_names(source, "sasvi_jax._solver")
    assert found == {"", "_fit", "_path", "_problem", "_solver"}


def test_every_stage_exists():
    assert {Path(module.parts[0]).stem for module in MODULES} >= set(STAGES)


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_no_import_from_a_later_stage(module):
    package = ".".join([PACKAGE.name, *module.parent.parts])
    imported = imported_names((PACKAGE / module).read_text(encoding="utf-8"), package)
    own_stage = stage(Path(module.parts[0]).stem)
    assert not {name for name in imported if stage(name) > own_stage}


def test_the_walk_through_in_contributing_names_functions_that_exist():
    text = (PACKAGE.parent / "CONTRIBUTING.md").read_text(encoding="utf-8")
    stops = re.findall(r"`(\S+\.py): (\w+)`", text)
    assert stops
    for file, function in stops:
        assert f"def {function}(" in (PACKAGE / file).read_text(encoding="utf-8")


def class_tests(source):
    """The lines that ask for the class of a design, or whether it has some attribute."""

    def asked_about(node):
        match node:
            case ast.Call(ast.Name("isinstance" | "issubclass"), [_, kind]) | ast.MatchClass(kind):
                return [kind]
            case ast.Call(ast.Name("getattr" | "hasattr" | "type"), [value, *_]):
                return [value]
            case ast.Compare(ast.Call(ast.Name("type")), _, kinds):
                return kinds
        return []

    return {
        node.lineno
        for node in ast.walk(ast.parse(source))
        if any("design" in ast.unparse(part).lower() for part in asked_about(node))
    }


def test_every_form_of_class_test_is_seen():
    source = """isinstance(X, int | sj.GramDesign)
type(X) is DenseDesign
getattr(problem.design, "gram", None)
match X:
    case SparseDesign(): DenseDesign(X)
isinstance(design.dtype, type)
"""
    assert class_tests(source) == {1, 2, 3, 5}


def test_only_the_designs_know_their_classes():
    found = [
        f"{module}:{line}"
        for module in MODULES
        if module not in KNOW_THE_DESIGNS
        for line in class_tests((PACKAGE / module).read_text(encoding="utf-8"))
    ]
    assert not found, "ask for a member of `Design` instead"
