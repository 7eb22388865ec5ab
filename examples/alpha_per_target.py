"""Complete the lower half of a handwritten digit from its upper half, with an alpha for each pixel.

The images are Alpaydin's optical digits from the UCI repository, which scikit-learn ships.
"""

import warnings

import numpy as np
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.model_selection import train_test_split

from sasvi_jax.estimators import LassoCV


def main() -> float:
    """Returns the share of the variance that is explained in unseen images."""
    X, X_test, Y, Y_test = train_test_split(*np.hsplit(load_digits().data, 2), random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)  # every fit of every fold is certified
        search = LassoCV(alpha_per_target=True).fit(X, Y)

    used = np.count_nonzero(search.coef_, axis=1)
    explained = r2_score(Y_test, search.predict(X_test), multioutput="variance_weighted")
    print(f"the pixels' alphas run from {search.alpha_.min():.2g} to {search.alpha_.max():.2g}")
    print(f"each is predicted from {used.min()} to {used.max()} pixels of the upper half")
    print(f"that explains {explained:.0%} of the variance in unseen images")
    return float(explained)


if __name__ == "__main__":
    main()
