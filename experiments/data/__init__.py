"""Regression problems for the experiments: `load_data(DataSpec(kind=...), directory, seed)`."""

from experiments.data.dataset import DataError, Dataset, Matrix, MissingDataError
from experiments.data.recipes import load_data
from experiments.data.spec import DataSpec

__all__ = ["DataError", "DataSpec", "Dataset", "Matrix", "MissingDataError", "load_data"]
