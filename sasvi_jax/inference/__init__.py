"""Procedures that solve many Lassos on one design: stable features, graphs and intervals.

Each runs on all cores through `sasvi_jax.batched`, and also works under `jax.jit`.
"""

from sasvi_jax.inference._debiased import DebiasedLasso, debiased_lasso
from sasvi_jax.inference._neighborhoods import Neighborhoods, neighborhood_selection
from sasvi_jax.inference._stability import StabilitySelection, stability_selection
from sasvi_jax.inference._stars import StableGraph, stable_graph

__all__ = [
    "DebiasedLasso",
    "Neighborhoods",
    "StabilitySelection",
    "StableGraph",
    "debiased_lasso",
    "neighborhood_selection",
    "stability_selection",
    "stable_graph",
]
