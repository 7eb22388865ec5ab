from types import SimpleNamespace

import jax

from sasvi_jax._execution.compiler_options import compiler_options

COMMANDS = "xla_gpu_enable_command_buffer"
CUDA = SimpleNamespace(client=SimpleNamespace(platform_version="PJRT C API\ncuda 12080"))


def test_xla_accepts_the_options_of_a_gpu():
    options = compiler_options(CUDA)
    assert "WHILE" in options[COMMANDS].split(","), "check the commands with this release of JAX"
    assert jax.jit(abs, compiler_options=options)(-1) == 1


def test_no_commands_for_a_cpu_or_over_those_of_the_user(monkeypatch):
    assert COMMANDS not in compiler_options(jax.devices("cpu")[0])
    monkeypatch.setenv("XLA_FLAGS", f"--{COMMANDS}=FUSION")
    assert COMMANDS not in compiler_options(CUDA)


def test_a_level_that_the_user_has_chosen_stays(monkeypatch):
    level, cpu = "xla_backend_optimization_level", jax.devices("cpu")[0]
    for is_off, flags in [(False, ""), (True, ""), (False, f"--{level}=3")]:
        monkeypatch.setenv("XLA_FLAGS", flags)
        jax.config.update("jax_disable_most_optimizations", is_off)
        is_lowered = not (is_off or flags) and jax.__version_info__ < (0, 11)
        assert compiler_options(cpu).get(level) == (1 if is_lowered else None)
        assert level not in compiler_options(CUDA)
