"""Every name of each release exists, and every call that it accepted means the same."""

import inspect
import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

RELEASED = [
    pytest.param(name, parameters, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("v*/interface.json"))
    for name, parameters in json.loads(path.read_bytes()).items()
]
NO_DEFAULT = repr(inspect.Parameter.empty)
# The defaults that are new. The changelog has each.
CHANGED = {
    ("sasvi_jax:information_criteria", "result"): "None",
    ("sasvi_jax.inference:stable_graph", "threshold"): "None",
}


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_a_released_name_keeps_its_parameters(name, released):
    module, _, attribute = name.partition(":")
    assert attribute.split(".")[0] in import_module(module).__all__
    value = resolve_name(name)
    if released is None:
        return
    released = [
        [*parameter[:2], CHANGED.get((name, parameter[0]), parameter[2])] for parameter in released
    ]
    today = [
        [parameter.name, parameter.kind.name, repr(parameter.default)]
        for parameter in inspect.signature(value).parameters.values()
    ]
    assert [parameter for parameter in today if parameter in released] == released
    positional = [parameter for parameter in released if "POSITIONAL" in parameter[1]]
    assert today[: len(positional)] == positional
    for added, kind, default in (parameter for parameter in today if parameter not in released):
        assert default != NO_DEFAULT or kind.startswith("VAR_"), f"{added} needs a default"
