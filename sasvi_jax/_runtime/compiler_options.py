"""What XLA is asked for in a program that is no part of another."""

import os
from typing import Any

import jax

# XLA's older CPU code generator takes about half as long, and its code is as fast here.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_FOR_CPU = {"xla_cpu_prefer_vector_width": 512, **_OLDER_GENERATOR}

# With that generator, LLVM's first level compiles about a sixth sooner, and runs as fast too.
_LEVEL = "xla_backend_optimization_level"


def compiler_options(device: Any) -> dict[str, Any]:
    """A level that the user has chosen stays. A GPU keeps its defaults: see accelerators.md."""
    flags = os.environ.get("XLA_FLAGS", "")
    has_level = _LEVEL in flags or jax.config.values.get("jax_disable_most_optimizations")
    if _OLDER_GENERATOR and not has_level and device.platform == "cpu":
        return _FOR_CPU | {_LEVEL: 1}
    return _FOR_CPU
