"""A stored program serves exactly its own call, and nothing about the folder can fail a fit."""

import functools
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
import pytest
from jax.experimental.layout import Format, Layout
from numpy.testing import assert_array_equal

import sasvi_jax as sj
from checks import on_a_cpu
from sasvi_jax._runtime import fingerprint, store
from sasvi_jax._runtime import program as programs

ONES = np.ones((2, 2), np.float32)
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs owners, limits or fork")


def scaled(x, by=2):
    return x * by


# Only the package's own functions are stored, so this copy passes for one.
scale = programs.program(
    FunctionType(scaled.__code__, {"__name__": "sasvi_jax.tiny"}, argdefs=(2,)), static=("by",)
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SASVI_JAX_CACHE_DIR", str(tmp_path / "programs"))
    monkeypatch.setattr(programs, "_KEPT", programs._KeptPrograms())
    return tmp_path / "programs"


@pytest.fixture
def compiles(compilations):
    """Whether `scale` is compiled by a process that has only the disk. The answer is checked."""

    def run(size=2):
        programs._KEPT.cache_clear()
        compilations.clear()
        assert_array_equal(scale(np.arange(size)), 2 * np.arange(size))
        return bool(compilations)

    return run


def python(code, *arguments, **variables):
    """What a new process prints, and the programs that it and its workers compile."""
    own = {"PYTHONPATH": str(Path(sj.__file__).parents[1]), "JAX_LOG_COMPILES": "1"} | variables
    command = [sys.executable, "-c", code, *map(str, arguments)]
    run = subprocess.run(command, env=os.environ | own, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr[-3000:]
    return run.stdout, re.findall(r"Finished XLA compilation of (\S+)", run.stderr)


def test_a_program_is_found_before_anything_is_traced(folder, compiles, monkeypatch):
    assert compiles()
    monkeypatch.setattr(programs._Program, "_jit", None)
    assert not compiles()
    assert len(list(folder.iterdir())) == 1


def test_the_programs_that_screen_are_stored_too(folder):
    X, y, coef = np.eye(2), np.array([3.0, 1.0]), np.array([1.0, 0.0])
    assert_array_equal(sj.screener(X, y).at(coef, 2.0).keep(1.5), sj.screen(X, y, coef, 2.0, 1.5))
    assert len(list(folder.iterdir())) == 4  # the screener, the point, its method and `screen`


def within(context, function):
    with context:
        return function()


CALLS = [
    lambda f: f(ONES),
    lambda f: f(ONES[0]),
    lambda f: f(ONES.astype(float)),
    lambda f: within(jax.enable_x64(False), lambda: f(ONES.astype(float))),
    lambda f: f(jax.device_put(ONES, jax.devices()[0])),
    lambda f: f(1.0),
    lambda f: f(np.float64(1)),
    lambda f: f(ONES, by=3),
    lambda f: jax.vmap(f, 0)(np.arange(4.0).reshape(2, 2)),
    lambda f: jax.vmap(f, 1)(np.arange(4.0).reshape(2, 2)),
    lambda f: jax.vmap(jax.vmap(f))(np.arange(4.0).reshape(2, 2)),
]


def test_each_call_gets_its_own_program(folder, compilations):
    expected = [call(jax.jit(scaled, static_argnames="by")) for call in CALLS]
    for is_first in (True, False):
        programs._KEPT.cache_clear()
        compilations.clear()
        for call, wanted in zip(CALLS, expected, strict=True):
            found = call(scale)
            assert jax.typeof(found) == jax.typeof(wanted)
            assert_array_equal(found, wanted)
        assert bool(compilations) == is_first
        assert len(list(folder.iterdir())) == len(CALLS)


def test_each_layout_gets_its_own_program(compilations):
    matrix, home = np.arange(6.0).reshape(2, 3), jax.device_put(ONES).sharding
    arrays = [jax.device_put(matrix, Format(Layout(order), home)) for order in [(0, 1), (1, 0)]]
    for is_first in (True, False):
        programs._KEPT.cache_clear()
        compilations.clear()
        for array in arrays:
            assert_array_equal(scale(array), 2 * matrix)
            assert_array_equal(jax.vmap(scale)(array), 2 * matrix)
        assert bool(compilations) == is_first


def test_a_program_that_is_fed_its_own_result_is_loaded_once():
    scale(ONES)
    programs._KEPT.cache_clear()
    assert_array_equal(scale(scale(scale(ONES))), 8 * ONES)
    assert len(programs._KEPT.programs) == 1


def key(value=None):
    return fingerprint.fingerprint(value, jax.devices()[0])


def test_static_values_are_keyed_exactly():
    long = tuple(range(5000))
    values = [
        *(None, "None", b"None", 0, False, 0.0, -0.0, "0", 1, True, sj.Status(1), 1.0, 1 + 2**-52),
        *(np.float32(1), np.float64(1), np.int32(1), np.dtype("f4"), np.dtype("f8"), "float32"),
        *((), [], {}, frozenset(), (1, 2), ((1,), 2), (2, 1), {"a": 1}, {"a": 2}, ("dict",)),
        *(long, (*long[:2500], 0, *long[2501:]), sj.lasso, sj.lasso_path),
        *map(jax.tree.structure, [(0, 0), [0, 0], (0, None, 0), {"a": 0}, {"b": 0}]),
    ]
    assert len({None, *map(key, values)}) == len(values) + 1
    assert key({"a": 1, "b": 2}) == key({"b": 2, "a": 1})


def test_what_has_no_exact_description_has_no_key(folder):
    class Model(sj.PathResult):
        pass

    borrowed = functools.wraps(sj.lasso)(lambda: None)
    for value in (np.arange(3), jnp.ones(1), object(), scaled, borrowed, sj.batched(abs), Model):
        assert key((1, [value])) is None
    assert programs.program(scaled)(1.0) == 2
    assert jax.jit(scale)(1.0) == jax.grad(scale)(1.0) == 2
    assert not list(folder.glob("*"))


def test_the_key_covers_the_source_the_machine_and_the_settings(monkeypatch):
    def patched(target, name, value):
        with monkeypatch.context() as patch:
            (patch.setitem if target is os.environ else patch.setattr)(target, name, value)
            patch.setattr(fingerprint, "_installation", fingerprint._installation.__wrapped__)
            return key()

    keys = [
        patched(fingerprint, "_SOURCE", fingerprint._SOURCE),
        patched(fingerprint, "_SOURCE", b"another"),
        patched(fingerprint, "processor_fingerprint", lambda _: 0),
        patched(fingerprint, "usable_cores", lambda: 1000),
        patched(jax, "__version__", "0.0.1"),
        patched(fingerprint.jaxlib, "__version__", "0.0.1"),
        patched(os.environ, "XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2"),
        patched(os.environ, "SASVI_JAX_CPU_KERNELS", "0"),
    ]
    assert len({None, *keys}) == len(keys) + 1
    contexts = jax.enable_x64(False), jax.default_matmul_precision("bfloat16")
    contexts += jax.default_prng_impl("rbg"), jax.make_user_context(0)(1)
    assert len({None, key(), *(within(each, key) for each in contexts)}) == len(contexts) + 2


def test_the_source_is_hashed_and_watched(tmp_path, monkeypatch):
    assert set(fingerprint._FILES) == set(Path(sj.__file__).parent.rglob("*.py"))
    (module := tmp_path / "module.py").write_text("x = 1")
    monkeypatch.setattr(fingerprint, "_FILES", [*fingerprint._FILES, module])
    monkeypatch.setattr(fingerprint, "_STAMPS", fingerprint._stamps())
    before = fingerprint._hash_of_source()
    assert key() is not None
    module.write_text("x = 10")
    assert fingerprint._hash_of_source() != before
    assert key() is None


def test_a_damaged_file_is_replaced(folder, compiles):
    compiles(3)
    (other,) = folder.iterdir()
    compiles()
    (file,) = set(folder.iterdir()) - {other}
    flipped = bytearray(whole := file.read_bytes())
    flipped[len(whole) // 2] ^= 1
    no_program = store._checksum(file.stem, b"text") + b"text"
    for damaged in (b"", whole[:-1], flipped, other.read_bytes(), no_program):
        file.write_bytes(damaged)
        assert compiles()
        assert not compiles()


def test_the_folder_can_be_moved_or_turned_off(folder, compiles, monkeypatch):
    monkeypatch.delenv("SASVI_JAX_CACHE_DIR")
    assert store.folder() == platformdirs.user_cache_path("sasvi-jax", appauthor=False)
    monkeypatch.setenv("SASVI_JAX_CACHE_DIR", "")
    monkeypatch.chdir(folder.parent)
    assert compiles()
    assert compiles()
    assert not list(folder.parent.iterdir())


@on_posix
@pytest.mark.parametrize("chosen", [None, "~/programs"])
def test_a_user_without_a_home_gets_no_folder(chosen, folder, compiles, monkeypatch):
    def no_entry(uid):
        raise KeyError(uid)

    for name in ("HOME", "XDG_CACHE_HOME", "SASVI_JAX_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("SASVI_JAX_CACHE_DIR", chosen)
    monkeypatch.setattr("pwd.getpwuid", no_entry)
    monkeypatch.chdir(folder.parent)
    assert compiles()
    assert not list(folder.parent.iterdir())


def test_a_folder_that_cannot_be_made_fails_nothing(folder, compiles):
    folder.write_text("a file")
    assert compiles()


def test_a_read_only_folder_is_still_read(folder, compiles, monkeypatch):
    def refuse(*_):
        raise PermissionError

    compiles()
    # File modes would not stop the superuser.
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(store.tempfile, "mkstemp", refuse)
    assert not compiles()
    assert compiles(3)
    assert len(list(folder.iterdir())) == 1


@on_posix
def test_what_others_can_write_is_neither_read_nor_written(folder, compiles, monkeypatch, caplog):
    compiles()
    (file,) = folder.iterdir()
    assert not (folder.stat().st_mode | file.stat().st_mode) & 0o077
    file.chmod(0o602)
    assert compiles()
    for mode in (0o720, 0o702, 0o1777):
        folder.chmod(mode)
        assert compiles()
        assert compiles(3)
    folder.chmod(0o755)
    assert not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles()
    assert list(folder.iterdir()) == [file]
    assert caplog.text.count("keeps no compiled programs") == 1


@on_posix
@on_a_cpu
def test_a_full_disk_leaves_nothing_behind(folder, compiles):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))  # a write stops halfway
    try:
        assert compiles()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())


def test_the_programs_used_least_lately_go_first(folder, compiles, monkeypatch):
    files = []
    for size in (2, 3, 4):
        compiles(size)
        files += set(folder.iterdir()) - set(files)
    files += [folder / f"{files[0].stem}.dead.draft", folder / "notes.txt"]
    for place, file in enumerate(files):
        file.touch()
        os.utime(file, (time.time() - 86400 + place,) * 2)
    (being_written := folder / f"{files[0].stem}.live.draft").touch()
    monkeypatch.setenv("SASVI_JAX_CACHE_BYTES", str(3.5 * files[0].stat().st_size))
    assert not compiles(2)
    assert compiles(5)
    assert [file.exists() for file in files] == [True, False, True, False, True]
    assert being_written.exists()
    monkeypatch.setenv("SASVI_JAX_CACHE_BYTES", "100")
    assert compiles(6)
    assert not list(folder.glob("*.program"))


@pytest.mark.parametrize("value", ["", "-1", "nan", "a lot"])
def test_the_limit_is_a_gigabyte_unless_it_is_a_number(value, monkeypatch):
    monkeypatch.setenv("SASVI_JAX_CACHE_BYTES", value)
    assert store._limit() == 10**9


def test_no_data_is_stored(folder):
    rng = np.random.default_rng(0)
    X, y, weight = rng.normal(size=(5, 4)), rng.normal(size=5), rng.random(5)
    sj.lambda_max(X, y, sample_weight=weight, groups=["secret a", "secret b"] * 2)
    sj.lambda_max(X + 1, y + 1, sample_weight=weight + 1, groups=[9, 7, 9, 7])
    (file,) = folder.iterdir()
    for trace in [b"secret", *(value.tobytes() for value in (*X.flat, *y, *weight))]:
        assert trace not in file.read_bytes()


LEAST_SQUARES = """
import numpy as np
from sasvi_jax.inference import debiased_lasso
print(np.asarray(debiased_lasso(np.vander(np.arange(9.0), 3), np.arange(9) % 2).coef))
"""


@pytest.mark.slow
def test_lapack_is_linked_and_jaxs_own_cache_spoils_nothing(tmp_path):
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "of_jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    expected, _ = python(LEAST_SQUARES, **both, SASVI_JAX_CACHE_DIR="")
    assert list((tmp_path / "of_jax").iterdir())
    for name in ("first", "second"):
        folder = str(tmp_path / name)
        assert python(LEAST_SQUARES, **both, SASVI_JAX_CACHE_DIR=folder)[0] == expected
    assert python(LEAST_SQUARES, **both, SASVI_JAX_CACHE_DIR=folder) == (expected, [])


TWENTY = """
import multiprocessing, numpy as np, sasvi_jax as sj

def work(start):
    start.wait()
    assert float(sj.lambda_max(np.eye(3), np.arange(3.0))) == 2

context = multiprocessing.get_context("fork")  # JAX has not started, and need be imported only once
start = context.Barrier(20)
processes = [context.Process(target=work, args=(start,)) for _ in range(20)]
for process in processes:
    process.start()
for process in processes:
    process.join()
print(sum(process.exitcode == 0 for process in processes))
"""


@on_posix
@pytest.mark.slow
def test_twenty_processes_at_once(folder):
    assert python(TWENTY)[0] == "20\n"
    assert len(list(folder.iterdir())) == 1
    assert python(TWENTY) == ("20\n", [])


EVERY_WAY = """
import jax, numpy as np, sasvi_jax as sj
from sklearn.model_selection import GridSearchCV
from sasvi_jax import estimators, inference

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(40, 8)), rng.normal(size=(4, 40))
y, fit = X[:, 0] + Y[0], lambda y: sj.lasso(X, y, 3.0)
results = [
    fit(y).predict(X),
    jax.vmap(lambda y: fit(y).coef)(Y),
    sj.batched(fit, chunk_size=4)(np.r_[Y, Y]).coef,
    inference.stability_selection(0, X, y, max_features=2, n_subsamples=4).select(0.8),
    inference.stable_graph(0, X, [0.4], n_subsamples=2).graph(weights=True).toarray(),
    GridSearchCV(estimators.Lasso(), {"alpha": [0.1, 0.2]}, n_jobs=2).fit(X, y).predict(X),
]
print([np.asarray(result).tolist() for result in results])
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_gives_the_same_answers():
    answers, compiled = python(EVERY_WAY)
    assert compiled
    assert [name for name in compiled if "_to_store" not in name] == []  # no eager operation
    assert python(EVERY_WAY) == (answers, [])
