from types import SimpleNamespace

import jax

from sasvi_jax._runtime.compiler_options import compiler_options

CUDA = SimpleNamespace(platform="gpu")


def test_a_gpu_gets_no_option_of_its_own():
    assert not [name for name in compiler_options(CUDA) if not name.startswith("xla_cpu_")]


def test_a_level_that_the_user_has_chosen_stays(monkeypatch):
    level, cpu = "xla_backend_optimization_level", jax.devices("cpu")[0]
    for is_off, flags in [(False, ""), (True, ""), (False, f"--{level}=3")]:
        monkeypatch.setenv("XLA_FLAGS", flags)
        jax.config.update("jax_disable_most_optimizations", is_off)
        is_lowered = not (is_off or flags) and jax.__version_info__ < (0, 11)
        assert compiler_options(cpu).get(level) == (1 if is_lowered else None)
        assert level not in compiler_options(CUDA)
