"""Sparse codes, with the interface of their namesakes in `sklearn.decomposition`."""

import warnings
from typing import Any, Self
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

import sasvi_jax as sj
from sasvi_jax._path.route import gram_saves_work
from sasvi_jax._runtime.batched.call import Call
from sasvi_jax._runtime.batched.plan import Wishes
from sasvi_jax._runtime.batched.run import map_in_chunks
from sasvi_jax.estimators._base import STEPS_PER_ITERATION, precision_of, workers_for
from sasvi_jax.estimators._parameters import CODER, check_values, store_arguments

Atoms = Float[np.ndarray, "atoms features"]

_ALGORITHMS = ("lasso_lars", "lasso_cd")
_DTYPES = [np.float64, np.float32]
_MANY_CODES = 2**20  # a coder is taken to be used for this many
# Kept beside the coders, since `transform` must change no attribute and a pickle needs none of it.
_PREPARED: WeakKeyDictionary[Any, tuple[Atoms, Any]] = WeakKeyDictionary()


def sparse_encode(
    X: Any,
    dictionary: Any,
    *,
    gram: Any = None,
    cov: Any = None,
    algorithm: str = "lasso_lars",
    n_nonzero_coefs: int | None = None,
    alpha: float | None = None,
    copy_cov: bool = True,
    init: Any = None,
    max_iter: int = 1000,
    n_jobs: int | None = None,
    check_input: bool = True,
    verbose: int = 0,
    positive: bool = False,
) -> Float[np.ndarray, "samples atoms"]:
    """For each row x of X, the code c that minimises ½‖x − c·dictionary‖² + alpha·‖c‖₁.

    Args:
        X: of shape (n_samples, n_features).
        dictionary: of shape (n_components, n_features).
        gram: ignored. The certificate needs a Gram matrix whose rounding is known.
        cov: ignored, for the same reason.
        algorithm: "lasso_lars" or "lasso_cd". Both name the same certified solver.
        n_nonzero_coefs: ignored, as scikit-learn does for these algorithms.
        alpha: the strength of the penalty. None is 1.
        copy_cov: ignored.
        init: a first guess of the codes.
        max_iter: the limit on iterations, each of 100 solver steps.
        n_jobs: the number of workers. None is all cores.
        check_input: ignored. The input is always checked.
        verbose: if positive, a progress bar is shown.
        positive: whether the codes must not be negative.

    Returns:
        The codes, of shape (n_samples, n_components). They are float32 if both inputs are.
    """
    X = check_array(X, dtype=_DTYPES)
    options: dict[str, Any] = {
        "alpha": alpha,
        "max_iter": max_iter,
        "n_jobs": n_jobs,
        "positive": positive,
    }
    _check_options("sparse_encode", algorithm, options)
    return _encode(X, _checked_atoms(dictionary, X).T, init=init, progress=verbose > 0, **options)


class SparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Codes data against a fixed dictionary, in place of scikit-learn's `SparseCoder`.

    The dictionary's Gram matrix is built on the first `transform`, and kept for the later ones.

    Parameters
    ----------
    dictionary : array of shape (n_components, n_features)
    transform_algorithm : "lasso_lars" or "lasso_cd", default="lasso_lars"
        scikit-learn's default is "omp", which is not offered.
    split_sign : bool, default=False
        Return the positive and the negative part of each code side by side.
    transform_n_nonzero_coefs : int, default=None
        The Lasso has no use for it. It is ignored beside `transform_alpha`, and refused alone.
    transform_alpha, n_jobs, positive_code, transform_max_iter
        As their namesakes in `sparse_encode`.
    """

    def __init__(
        self,
        dictionary: Any,
        *,
        transform_algorithm: str = "lasso_lars",
        transform_n_nonzero_coefs: int | None = None,
        transform_alpha: float | None = None,
        split_sign: bool = False,
        n_jobs: int | None = None,
        positive_code: bool = False,
        transform_max_iter: int = 1000,
    ) -> None:
        store_arguments(self, locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the shape of X. There is nothing to learn."""
        self._options()
        self.n_components_ = len(_checked_atoms(self.dictionary, validate_data(self, X)))
        return self

    def transform(self, X: Any, y: Any = None) -> Float[np.ndarray, "samples atoms"]:
        """The codes of the rows of X."""
        X, options = validate_data(self, X, dtype=_DTYPES, reset=False), self._options()
        codes = _encode(X, self._design(_checked_atoms(self.dictionary, X)), **options)
        return np.hstack([codes.clip(0), (-codes).clip(0)]) if self.split_sign else codes

    def inverse_transform(self, X: Any) -> Float[np.ndarray, "samples features"]:
        """The data that the codes X stand for."""
        codes, atoms = check_array(X), check_array(self.dictionary)
        if codes.shape[1] != (expected := len(atoms) * (2 if self.split_sign else 1)):
            raise ValueError(
                "The number of components in the code is different from the number of components "
                f"in the dictionary. Expected {expected}, got {codes.shape[1]}."
            )
        return (np.subtract(*np.hsplit(codes, 2)) if self.split_sign else codes) @ atoms

    @property
    def _n_features_out(self) -> int:
        return len(self.dictionary) * (2 if self.split_sign else 1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.transformer_tags.preserves_dtype = False, ["float64", "float32"]
        return tags

    def _options(self) -> dict[str, Any]:
        if self.transform_n_nonzero_coefs is not None and self.transform_alpha is None:
            raise ValueError(
                "transform_n_nonzero_coefs is for 'omp' and 'lars', which SparseCoder does not "
                "offer. Its codes are the Lasso's: set their sparsity by transform_alpha"
            )
        options = {
            "alpha": self.transform_alpha,
            "max_iter": self.transform_max_iter,
            "n_jobs": self.n_jobs,
            "positive": self.positive_code,
        }
        _check_options(type(self).__name__, self.transform_algorithm, options)
        return options

    def _design(self, atoms: Atoms) -> Any:
        if not gram_saves_work((atoms.shape[1], len(atoms)), atoms.dtype, 1, _MANY_CODES):
            return atoms.T
        known, design = _PREPARED.get(self, (None, None))
        if known is None or known.dtype != atoms.dtype or not np.array_equal(known, atoms):
            with precision_of(atoms):
                design = sj.gram_design(atoms.T.copy())
            _PREPARED[self] = atoms.copy(), design
        return design


def _check_options(owner: str, algorithm: str, options: dict[str, Any]) -> None:
    if algorithm not in _ALGORITHMS:
        raise ValueError(
            f"{owner} offers the algorithms 'lasso_lars' and 'lasso_cd', not {algorithm!r}"
        )
    check_values(owner, options, CODER)


def _checked_atoms(dictionary: Any, X: np.ndarray) -> Atoms:
    """In the wider dtype of the two, which is that of the codes."""
    atoms = check_array(dictionary, dtype=_DTYPES, input_name="dictionary")
    if atoms.shape[1] != X.shape[1]:
        raise ValueError(
            "Dictionary and X have different numbers of features: "
            f"dictionary.shape: {atoms.shape} X.shape{X.shape}"
        )
    return atoms if X.dtype == np.float32 else atoms.astype(float, copy=False)


def _encode(
    X: Float[np.ndarray, "samples features"],
    design: Any,
    alpha: float | None,
    max_iter: int,
    n_jobs: int | None,
    positive: bool,
    init: Any = None,
    progress: bool = False,
) -> Float[np.ndarray, "samples atoms"]:
    X = X.astype(design.dtype, copy=False)
    if init is not None and (init := check_array(init, dtype=X.dtype)).shape != (
        len(X),
        design.shape[1],
    ):
        raise ValueError(f"init must have shape {(len(X), design.shape[1])}, not {init.shape}")
    options: Any = {"positive": bool(positive), "max_steps": STEPS_PER_ITERATION * max(max_iter, 1)}
    if alpha == 0:
        options["penalty_weight"] = np.zeros(design.shape[1], X.dtype)

    def code(x: Any, start: Any) -> tuple[Any, Any]:
        result = sj.lasso(design, x, alpha or 1.0, warm_start=start, **options)
        return result.coef, result.status

    with precision_of(X):
        call = Call(code, 0, ((X, init), {}))
        batch = map_in_chunks(call, Wishes(workers=workers_for(n_jobs)), progress)
    codes, status = jax.device_get(batch)
    if np.any(status == sj.Status.INVALID_INPUT):
        raise ValueError(f"X, the dictionary or alpha is too large or small for {X.dtype}")
    if failed := np.sum(status != sj.Status.CONVERGED):
        advice = (
            "increase max_iter"
            if np.any(status == sj.Status.MAX_STEPS)
            else "rounding keeps their gap from falling"
        )
        warnings.warn(
            f"{failed} of {len(X)} codes did not converge: {advice}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return np.array(codes)
