"""Notices when a cross-validation would have chosen a λ beyond its grid."""

import numpy as np
from jaxtyping import Bool, Float

_LEAST_SLOPE = 0.01  # of the log of the loss in the log of λ. Below it, a longer grid gains little.


def falls_beyond(
    lambdas: Float[np.ndarray, "*batch L"],
    loss: Float[np.ndarray, "*batch L"],
    upwards: bool = False,
) -> Bool[np.ndarray, "*batch"]:
    """Whether the loss is least at the least λ, or the largest, and still falls there.

    A search that repeats its last λ has found its own end.
    """
    loss = np.asarray(loss)
    with np.errstate(all="ignore"):
        place = np.log(np.broadcast_to(lambdas, loss.shape)) * (-1 if upwards else 1)
        inwards = place - place.min(axis=-1, keepdims=True)
        neighbour = np.where(inwards > 0, inwards, np.inf).argmin(axis=-1, keepdims=True)
        end = np.take_along_axis(loss, place.argmin(axis=-1, keepdims=True), -1)
        inner, step = (np.take_along_axis(each, neighbour, -1) for each in (loss, inwards))
        is_falling = (inner / end > np.exp(_LEAST_SLOPE * step)) & (step > 0)
        is_falling &= (inwards == 0).sum(axis=-1, keepdims=True) == 1
    return (is_falling & (end <= loss.min(axis=-1, keepdims=True)))[..., 0]
