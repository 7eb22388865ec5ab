"""Read handwritten digits by coding each against labelled ones, and seeing which class it uses."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize

from sasvi_jax.estimators import SparseCoder

ATOMS = 1000


def main() -> float:
    """Returns the accuracy on the images that are not in the dictionary."""
    images, labels = load_digits(return_X_y=True)
    images = normalize(images)
    coder = SparseCoder(images[:ATOMS], transform_alpha=0.05, positive_code=True)
    codes = coder.transform(images[ATOMS:])
    accuracy = np.mean((codes @ np.eye(10)[labels[:ATOMS]]).argmax(axis=1) == labels[ATOMS:])
    print(f"{np.count_nonzero(codes) / len(codes):.1f} atoms a code; {accuracy:.1%} read correctly")
    return float(accuracy)


if __name__ == "__main__":
    main()
