"""Run by test_sharding.py, since the number of devices is fixed when JAX starts."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

from checks import TOLERANCE, assert_converged  # noqa: E402
from routes import CASES, objectives  # noqa: E402

if __name__ == "__main__":
    name, dtype = sys.argv[1:]
    case = CASES[name](dtype)
    expected = objectives(case, jax.vmap(case.fit())(case.Y).coef)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("lanes",), axis_types=(kind,))
        with jax.set_mesh(mesh):
            Y = jax.device_put(case.Y, NamedSharding(mesh, PartitionSpec("lanes")))
            fit = jax.vmap(case.fit())
            # Without `jit`, each fallback is a program of its own.
            ways = (jax.jit(fit), fit) if case.needs_fallback else (jax.jit(fit),)
            results = [jax.device_get(way(Y)) for way in ways]
        for result in results:
            assert_converged(result)
            assert np.abs(objectives(case, result.coef) - expected).max() <= TOLERANCE[dtype]
