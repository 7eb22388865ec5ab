"""What the readers, generators and recipes return and raise."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse

Matrix: TypeAlias = Float[np.ndarray, "n p"] | sparse.csc_matrix


class Dataset(NamedTuple):
    """A design matrix with one response, or with a batch of responses as the rows of `y`."""

    X: Matrix
    y: Float[np.ndarray, "*responses n"]


class DataError(ValueError):
    """Data that cannot be read, or that cannot give the problem asked for."""


class MissingDataError(DataError):
    """A data file that is not there; the message says where to get it."""
