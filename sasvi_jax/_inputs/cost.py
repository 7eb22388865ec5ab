"""What a fit will cost, from its shapes: the memory of its result, and roughly its time."""

import math

from sasvi_jax._inputs.arrays import is_concrete
from sasvi_jax._inputs.settings import Settings
from sasvi_jax._problem.data import Data
from sasvi_jax._runtime.batched.cost import LaneCost
from sasvi_jax._runtime.memory import require_memory

_REPORT_BYTES = 25  # of each λ, beside its coefficients
# One core's seconds for each λ of a plain Lasso in a batch: a fixed part, and one for each entry.
_SECONDS, _SECONDS_PER_ENTRY = 1e-5, 1.5e-10
_SECONDS_PER_FEATURE = 5e-9  # of a screening rule
_HARDER = 10  # any other model or solver takes about this many times as long


def checked_cost(data: Data, length: int, settings: Settings, folds: int = 0) -> LaneCost:
    """Of `length` λ's, solved once or for each fold. It refuses a result that cannot fit."""
    (rows, columns), model, itemsize = data.design.shape, data.model, data.y.dtype.itemsize
    tasks, places = data.y.size // rows, settings.max_nonzero
    row_bytes = places * (itemsize + 4) if places else columns * tasks * itemsize
    if folds:  # they keep their fitted values, and no coefficients
        row_bytes = folds * data.y.size * itemsize
    result_bytes = length * (row_bytes + _REPORT_BYTES)
    require_memory(
        result_bytes * (1 if folds else 2),  # the solver's result, and that in the caller's units
        f"lambdas, with {length:,} values for "
        + (f"{folds:,} folds of {rows:,} rows," if folds else f"{columns:,} features,"),
        "pass fewer lambdas, or " + ("fewer folds" if folds else "a small max_nonzero"),
    )
    is_plain = model.loss.is_quadratic and model.groups is None and tasks == 1
    # A lane with an X of its own shares no product.
    is_easy = is_plain and settings.solver == "auto" and is_concrete(data.design)
    seconds = (_SECONDS + _SECONDS_PER_ENTRY * data.design.entries * tasks) * length * max(folds, 1)
    return LaneCost(seconds if is_easy else _HARDER * seconds, result_bytes)


def screening_cost(data: Data) -> LaneCost:
    """Of one estimate: three products, and a few passes over the features."""
    width, tasks = math.prod(data.coef_shape), data.y.size // len(data.y)
    seconds = _SECONDS_PER_ENTRY * data.design.entries * tasks + _SECONDS_PER_FEATURE * width
    return LaneCost(seconds, 3 * width * data.y.dtype.itemsize)
