"""Which measurements of a tumour predict its diagnosis on most halves of the patients?"""

from pathlib import Path

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer

from sasvi_jax.inference import stability_selection
from sasvi_jax.plots import plot_stability

THRESHOLD = 0.8


def main(picture: Path = Path("stability.png")) -> list[str]:
    """Returns the names of the stable features."""
    data = load_breast_cancer()
    with jax.enable_x64(True):
        result = stability_selection(
            jax.random.key(0),
            data.data,
            data.target,
            max_features=4,
            loss="logistic",
            progress=True,
        )
        stable = np.flatnonzero(result.select(THRESHOLD))
        for feature in stable:
            print(f"{data.feature_names[feature]:24} {result.probability[feature]:.2f}")
        print(f"Expected false selections: at most {result.expected_false(THRESHOLD):.2f}")
        axes = plot_stability(result, threshold=THRESHOLD, feature_names=data.feature_names)
    axes.figure.savefig(picture)  # type: ignore[union-attr]
    return data.feature_names[stable].tolist()


if __name__ == "__main__":
    main()
