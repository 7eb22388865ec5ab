"""Run by `test_batched.py`: `batched` takes three CPU devices for accelerators."""

import jax
import numpy as np

import sasvi_jax as sj
from sasvi_jax._runtime import transfer
from sasvi_jax._runtime.batched import plan, run
from sasvi_jax._runtime.batched.call import Call

jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(60, 100)), rng.normal(size=(96, 60))
devices, copy, call = jax.devices(), transfer._copied, Call.of_chunk
copies, used = [], []


def counted_copy(value):
    result = copy(value)
    if result.size >= X.size:
        copies.append((result.shape, *result.devices()))
    return result


def watched_call(*given):
    outputs = call(*given)
    used.extend(next(leaf for leaf in outputs[1] if leaf is not None).devices())
    return outputs


run.usable_devices, plan.are_cpus = lambda: devices, lambda _: False
transfer._copied, Call.of_chunk = counted_copy, watched_call


def check(coef, chunks):
    """The conditions of optimality at λ = 9, and that no device idled or got an array twice."""
    correlation = (Y - np.asarray(coef) @ X.T) @ X
    assert np.abs(correlation).max() < 9.01
    np.testing.assert_allclose(correlation[coef != 0], 9 * np.sign(coef[coef != 0]), atol=0.01)
    assert set(used) == set(devices), used
    assert len(used) == chunks, used
    assert len(set(copies)) == len(copies) >= 2, copies
    copies.clear()
    used.clear()


def code(y, X, lam=9.0):
    return sj.lasso(X, y, lam, tol=1e-12).coef


committed, lam = jax.device_put(X, devices[1]), jax.device_put(np.float64(9), devices[2])
for design in (X, jax.device_put(X), committed, sj.gram_design(committed)):
    check(sj.batched(lambda y, X=design: code(y, X, lam), chunk_size=8)(Y), chunks=12)
check(sj.batched(code, (0, None), chunk_size=8)(jax.device_put(Y, devices[2]), committed), 12)

plan.device_memory = lambda _: 16 * 8 * (60 * 8 + 100 * 8 + 25)  # room for 8 lanes
check(sj.batched(code, (0, None), workers=64)(Y, X), chunks=12)
