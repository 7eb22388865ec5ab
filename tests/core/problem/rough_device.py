"""Checks float32 certificates under the errors that JAX documents for a "gpu" or a "tpu".

It changes how JAX lowers its primitives, and so needs a process of its own.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.interpreters import mlir
from scipy import special

import reference
import sasvi_jax as sj
from sasvi_jax._lanes import tpu
from sasvi_jax._problem import elementary

# In units in the last place: as it comes, and with the highest accuracy.
ERRORS = {
    "gpu": {lax.div_p: (2, 2), lax.exp_p: (1, 1)},
    "tpu": {
        lax.div_p: (198, 198),
        lax.exp_p: (116, 1),
        lax.expm1_p: (1772, 1),
        lax.log_p: (4030, 4030),
        lax.log1p_p: (4034, 4034),
    },
}
f, rng = np.float32, np.random.default_rng(0)


def off_by(units, value, cause):
    """Upwards or downwards, as the bits of an argument decide."""
    is_odd = lax.population_count(lax.bitcast_convert_type(cause, np.int32)) % 2 == 1
    bits = lax.bitcast_convert_type(value, np.int32) + jnp.where(is_odd, np.int32(units), -units)
    is_normal = (jnp.abs(value) > 1e-37) & (jnp.abs(value) < 1e38)
    return jnp.where(is_normal, lax.bitcast_convert_type(bits, np.float32), value)


def roughly(primitive, exact, errors, context, *arguments, **options):
    """The value from float64, rounded and then moved."""
    if context.avals_out[0].dtype != np.float32:
        return exact(context, *arguments, **options)
    units = errors[options.get("accuracy") is not None]

    def rough(*operands):
        value = primitive.bind(*(x.astype(float) for x in operands), **options)
        return off_by(units, value.astype(f), operands[-1])

    return mlir.lower_fun(rough, multiple_results=False)(context, *arguments)


def check_functions():
    x = f(np.r_[10 ** rng.uniform(-30, 30, 2000), 1 + 10 ** rng.uniform(-7, 0, 2000)])
    x = np.r_[x, f(1 - 10 ** rng.uniform(-7, 0, 2000))]
    t = f(rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-8, 1.8, 4000))

    def units(function, exact, *arguments):
        right = exact(*(each.astype(float) for each in arguments))
        return np.max(
            np.abs(np.asarray(jax.jit(function)(*arguments)) - right) / np.spacing(f(abs(right)))
        )

    assert units(jnp.log, np.log, x) > 1000
    assert units(elementary.divide, np.divide, t, t[::-1]) <= 2
    table = jax.vmap(jax.vmap(elementary.divide, (None, 1), 1), (0, None))
    assert units(table, lambda a, b: a[:, None, None] / b, t[:9], t[9:29].reshape(4, 5)) <= 2
    assert units(elementary.exp, np.exp, t) <= 2
    assert units(elementary.log, np.log, x) <= 5
    assert units(elementary.log1p, np.log1p, t[t > -1]) <= 5
    assert units(elementary.sigmoid, special.expit, t) <= 5
    assert units(elementary.softplus, lambda t: np.logaddexp(0, t), t) <= 8  # exp, then log1p


def poisson_gaps(X, y, lambdas, coef):
    X, y, lambdas, coef = (np.asarray(each, float) for each in (X, y, lambdas, coef))
    mean = np.exp(coef @ X.T)
    kappa = (lambdas / np.maximum(lambdas, np.abs((y - mean) @ X).max(axis=1)))[:, None]
    of_loss = special.kl_div((1 - kappa) * y + kappa * mean, mean).sum(axis=1)
    of_penalty = lambdas * np.abs(coef).sum(axis=1) - (kappa * (y - mean) * np.log(mean)).sum(
        axis=1
    )
    return (of_loss + of_penalty) / special.kl_div(y, 1).sum()


def check_paths(path, gaps, response):
    """From far above λ_max, where κ is 1, and also after too few steps, where it is not."""
    for _ in range(5):
        X = f(rng.normal(size=(40, 12)))
        y = f(response(X[:, 0] - X[:, 1]))
        lambdas = f(np.geomspace(100, 2, 40) * rng.uniform(1, 1.1))
        for steps in 1, 2, 1000:
            fit = jax.device_get(path(X, y, lambdas, max_steps=steps))
            assert np.all(fit.gap >= gaps(X, y, lambdas, fit.coef) - 1e-12)
        assert fit.converged.all()


if __name__ == "__main__":
    platform, losses = sys.argv[1], sys.argv[2:]
    jax.config.update("jax_enable_x64", True)
    for primitive, errors in ERRORS[platform].items():
        rule = partial(roughly, primitive, mlir._lowerings[primitive].rule, errors)
        mlir.register_lowering(primitive, rule, platform="cpu")
    if platform == "tpu":
        rule = mlir._platform_specific_lowerings["tpu"][tpu.CORRECTED].rule
        mlir.register_lowering(tpu.CORRECTED, rule, platform="cpu")
    same = f(rng.random(100))
    assert np.all(jax.jit(jnp.divide)(same, same.copy()) != 1)
    if platform == "tpu":
        check_functions()
    cases = {
        "squared": (sj.lasso_path, reference.lasso_gaps, lambda z: z + rng.normal(size=len(z))),
        "logistic": (
            sj.logistic_path,
            reference.logistic_gaps,
            lambda z: rng.random(len(z)) < special.expit(z),
        ),
        "poisson": (sj.poisson_path, poisson_gaps, lambda z: rng.poisson(np.exp(z / 2))),
    }
    for path, *rest in map(cases.get, losses):
        check_paths(jax.jit(partial(path, solver="fista", fallback=False)), *rest)
