"""Which chemical properties of wines depend on each other directly?"""

import scipy.sparse
from sklearn.datasets import load_wine

from sasvi_jax.inference import neighborhood_selection


def main() -> list[tuple[str, str]]:
    """Returns the edges."""
    data = load_wine()
    graph = neighborhood_selection(data.data, [0.3]).graph(0, combine="and")
    pairs = zip(*scipy.sparse.triu(graph).nonzero(), strict=True)
    edges = [(data.feature_names[first], data.feature_names[second]) for first, second in pairs]
    print(*(f"{first} — {second}" for first, second in edges), sep="\n")
    return edges


if __name__ == "__main__":
    main()
