"""`jax.vmap` for a whole machine."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

from sasvi_jax._fit.diagnosis import report_batch
from sasvi_jax._inputs.arrays import static_count, static_flag
from sasvi_jax._runtime.batched.call import Call
from sasvi_jax._runtime.batched.plan import Wishes
from sasvi_jax._runtime.batched.run import map_in_chunks

Result = TypeVar("Result")


def batched(
    function: Callable[..., Result],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Callable[..., Result]:
    """Map `function` over a batch as `jax.vmap` does, on all cores or all local accelerators.

    The batch is cut into chunks of one shape, which share one compiled program. A mapped argument
    may be anything like an array, such as a DataFrame. Of an `np.memmap`, an HDF5 data set or a
    SciPy sparse matrix, only the chunks in work are read. Under `jit`, `grad` or any other
    transformation, and for sharded arguments, this is `jax.vmap` itself.

    Args:
        function: any function that `jax.vmap` accepts. It is traced once for its shapes, which
            decide the chunks' size, and then once for each chunk. It must not change an array that
            it has passed to a fit, since the chunks share those.
        in_axes: the mapped axis of each argument, as in `jax.vmap`.
        chunk_size: the number of problems in a chunk. If it is given, a new batch size compiles
            nothing; above both 4,096 and the batch's size, it makes one chunk of the batch. The
            default suits the work of a problem on a CPU, and the memory of an accelerator.
        workers: the most chunks that run at once. The default is one for each core, or for each
            accelerator.
        progress: whether to show a progress bar.

    Returns:
        A function that returns what `jax.vmap(function, in_axes)` returns. If that holds fits of
        which some did not converge, it raises one `ConvergenceWarning`.

    Examples:
        >>> import numpy as np
        >>> import sasvi_jax as sj
        >>> X, Y = sj.gram_design(np.eye(2)), np.array([[3.0, 1.0], [0.0, -2.0]])
        >>> sj.batched(lambda y: sj.lasso(X, y, 0.5))(Y).coef.tolist()
        [[2.5, 0.5], [0.0, -1.5]]
    """
    jax.vmap(function, in_axes)  # it checks both
    chunk_size = None if chunk_size is None else static_count("chunk_size", chunk_size)
    workers = None if workers is None else static_count("workers", workers)
    progress = static_flag("progress", progress)

    @wraps(function)
    def call(*positional: Any, **keywords: Any) -> Result:
        whole = Call(function, in_axes, (positional, keywords))
        result = map_in_chunks(whole, Wishes(chunk_size, workers), progress)
        report_batch(result, stacklevel=2)
        return result

    return call
