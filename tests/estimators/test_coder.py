import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import decomposition
from sklearn.base import clone
from sklearn.utils.estimator_checks import (
    check_transformer_general,
    check_transformers_unfitted_stateless,
)

import sasvi_jax as sj
from checks import slow
from sasvi_jax.estimators import SparseCoder, sparse_encode

RNG = np.random.default_rng(0)
ATOMS, X = RNG.normal(size=(40, 25)), RNG.normal(size=(32, 25))


@pytest.mark.parametrize("positive", [False, slow(True)])
@pytest.mark.parametrize("algorithm", ["lasso_lars", "lasso_cd"])
def test_codes_match_scikit_learn(algorithm, positive):
    expected = decomposition.sparse_encode(
        X, ATOMS, algorithm="lasso_cd", alpha=2.0, positive=positive
    )
    codes = sparse_encode(X, ATOMS, algorithm=algorithm, alpha=2.0, positive=positive)
    assert_allclose(codes, expected, atol=1e-5)
    assert codes.flags.writeable


@pytest.mark.parametrize(("of_data", "of_atoms"), [("f4", "f8"), ("f8", "f4"), slow("f4", "f4")])
def test_codes_have_the_wider_dtype_of_the_two(of_data, of_atoms):
    data, atoms = X.astype(of_data), ATOMS.astype(of_atoms)
    expected = decomposition.sparse_encode(data.astype(float), atoms.astype(float), alpha=2.0)
    codes = sparse_encode(data, atoms, alpha=2.0)
    assert codes.dtype == np.result_type(data, atoms)
    assert_allclose(codes, expected, atol=1e-8 if codes.dtype == float else 1e-2)


def test_the_coder_prepares_its_dictionary_once(monkeypatch):
    built, build = [], sj.gram_design
    monkeypatch.setattr(sj, "gram_design", lambda X: built.append(None) or build(X))
    coder = SparseCoder(ATOMS.copy(), split_sign=True).fit(X)
    theirs = decomposition.SparseCoder(ATOMS, split_sign=True, transform_algorithm="lasso_cd").fit(
        X
    )
    for _ in range(2):
        assert_allclose(codes := coder.transform(X), theirs.transform(X), atol=1e-5)
    assert len(built) == 1
    assert_allclose(coder.inverse_transform(codes), theirs.inverse_transform(codes))
    assert_allclose(pickle.loads(pickle.dumps(coder)).transform(X), codes)
    coder.dictionary *= -1
    assert_allclose(coder.transform(X), np.roll(codes, 40, axis=1))
    assert len(clone(coder).fit(X).get_feature_names_out()) == 80


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "features"),
    [(check_transformer_general, 3), (check_transformers_unfitted_stateless, 5)],
)
def test_scikit_learn_check(check, features):
    check("SparseCoder", SparseCoder(ATOMS[:5, :features]))


def test_signatures_are_scikit_learns():
    for ours, theirs in (
        (sparse_encode, decomposition.sparse_encode),
        (SparseCoder, decomposition.SparseCoder),
    ):
        assert list(inspect.signature(ours).parameters) == list(
            inspect.signature(theirs).parameters
        )


def test_other_algorithms_and_bad_shapes_are_named():
    with pytest.raises(ValueError, match="not 'omp'"):
        SparseCoder(ATOMS, transform_algorithm="omp").fit(X)
    with pytest.raises(ValueError, match="set their sparsity by transform_alpha"):
        SparseCoder(ATOMS, transform_n_nonzero_coefs=3).transform(X)
    with pytest.raises(ValueError, match="different numbers of features"):
        sparse_encode(X[:, 1:], ATOMS)
    with pytest.raises(ValueError, match="'alpha' parameter"):
        sparse_encode(X, ATOMS, alpha=-1)
