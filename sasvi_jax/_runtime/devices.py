"""Where a program will run, as far as the host can tell."""

from functools import cache
from typing import Any, NamedTuple

import jax
import joblib

from sasvi_jax._runtime.jax_internals import arrays_within, is_eager_but_for_vmap
from sasvi_jax._runtime.memo import chunk_device


class Target(NamedTuple):
    """Facts of the platform that select a program. By default none is known."""

    only_cpu: bool = False  # it is sure to run now on a CPU, and so needs no other branch
    default_is_cpu: bool = False  # of the default device, which is the best guess under a trace


def target_of(*arguments: Any) -> Target:
    default = default_device()
    if not is_eager_but_for_vmap():
        return Target(False, default.platform == "cpu")
    arrays = (array for leaf in jax.tree.leaves(arguments) for array in arrays_within(leaf))
    homes = (next(iter(x.devices())) for x in arrays if isinstance(x, jax.Array) and x.committed)
    device = chunk_device() or next(homes, default)
    return Target(device.platform == "cpu", default.platform == "cpu")


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@cache
def usable_cores() -> int:
    """Within the process's affinity and a container's quota."""
    return joblib.cpu_count()
