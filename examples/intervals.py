"""Intervals for the effects on diabetes of ten measurements and of all their products."""

from pathlib import Path

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

from sasvi_jax.inference import debiased_lasso
from sasvi_jax.plots import plot_intervals


def main(picture: Path = Path("intervals.png")) -> list[str]:
    """Returns the names of the effects that pass Bonferroni's test at 5%."""
    data, products = load_diabetes(), PolynomialFeatures(interaction_only=True, include_bias=False)
    X = products.fit_transform(scale(data.data))
    names = products.get_feature_names_out(data.feature_names)
    with jax.enable_x64(True):
        result = debiased_lasso(X, data.target)
        found, (low, high) = np.flatnonzero(result.p_value < 0.05 / len(names)), result.interval()
        for feature in found:
            print(f"{names[feature]:10} from {low[feature]:6.1f} to {high[feature]:6.1f}")
        axes = plot_intervals(result, feature_names=names)
    axes.figure.savefig(picture)  # type: ignore[union-attr]
    return names[found].tolist()


if __name__ == "__main__":
    main()
