"""The layout of the paper's configuration files."""

from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from experiments.config import Name, StrictModel
from experiments.data import DataSpec
from experiments.grid import Grid

Rule: TypeAlias = Literal["none", "safe", "dpp", "strong", "sasvi", "edpp", "gap_safe"]
Experiment: TypeAlias = Literal["times", "rejection", "accuracy", "geometry"]
Dtype: TypeAlias = Literal["float32", "float64"]
Tolerance: TypeAlias = Annotated[float, Field(gt=0, lt=1)]


class DatasetConfig(StrictModel):
    """One column of Table 1. `trials` and `time_limit` override those of the whole file."""

    name: Name
    data: DataSpec
    trials: PositiveInt | None = None
    time_limit: PositiveFloat | None = None
    slow_rules: list[Rule] = Field(default=[])
    paper_seconds: dict[Rule, PositiveFloat] = Field(default={})


class PaperConfig(StrictModel):
    """A whole configuration file; docs/experiments.md describes the keys."""

    experiments: list[Experiment] = Field(default=["times", "rejection"], min_length=1)
    seed: NonNegativeInt = 0
    trials: PositiveInt = 1
    dtype: Dtype = "float64"
    solver: Literal["fista", "ista"] = "fista"
    rules: list[Rule] = Field(default=list(get_args(Rule)), min_length=1)
    tol: Tolerance = 1e-6
    max_steps: PositiveInt = 100_000
    time_limit: PositiveFloat = 600.0
    accuracy_tols: list[Tolerance] = Field(default=[1e-2, 1e-4, 1e-6, 1e-8], min_length=1)
    grid: Grid = Grid()
    datasets: list[DatasetConfig] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        lists: dict[str, list[Any]] = {
            "experiments": self.experiments,
            "rules": self.rules,
            "accuracy_tols": self.accuracy_tols,
            "datasets": [dataset.name for dataset in self.datasets],
        }
        for key, values in lists.items():
            if repeated := [value for i, value in enumerate(values) if value in values[:i]]:
                raise ValueError(f"{key} has {repeated[0]!r} twice")
        if "rejection" in self.experiments and self.rules == ["none"]:
            raise ValueError("rules needs more than 'none' for the experiment 'rejection'")
        return self
