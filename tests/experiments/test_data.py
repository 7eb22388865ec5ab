import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, linalg, sparse
from sklearn.datasets import dump_svmlight_file

from experiments.data import DataError, DataSpec, MissingDataError, load_data, readers


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return rng.integers(1, 256, (12, 9)).astype(np.uint8), np.arange(12) % 3 // 2 + 1


@pytest.fixture
def mnist():
    rng = np.random.default_rng(0)
    labels = np.arange(30, dtype=np.uint8) % 10
    images = rng.integers(256, size=(35, 4, 4), dtype=np.uint8)
    images[:30, 0, 0] = labels
    return {"x_train": images[:30], "y_train": labels, "x_test": images[30:]}


def write_idx_files(directory, mnist, suffix=""):
    stems = ("train-images", "train-labels", "t10k-images")
    for stem, array in zip(stems, mnist.values(), strict=True):
        header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        content = header + array.tobytes()
        path = directory / f"{stem}-idx{array.ndim}-ubyte{suffix}"
        path.write_bytes(gzip.compress(content) if suffix else content)


@pytest.mark.parametrize(
    ("kind", "first_row"),
    [("synthetic", 0.5 ** np.arange(4)), ("equicorrelated", [1, 0.5, 0.5, 0.5])],
)
def test_gaussian_designs_have_their_covariance(kind, first_row):
    X, _ = load_data(DataSpec(kind=kind, rows=10_000, columns=4, nonzeros=1))
    assert_allclose(np.cov(X.T), linalg.toeplitz(first_row), atol=0.05)


def test_responses_follow_a_sparse_model():
    X, batch = load_data(DataSpec(kind="synthetic", rows=4000, columns=20, nonzeros=3), responses=2)
    coef = np.linalg.lstsq(X, batch.T)[0]
    assert_array_equal((np.abs(coef) > 0.01).sum(axis=0), [3, 3])
    assert_allclose((batch.T - X @ coef).std(axis=0), 0.1, rtol=0.05)


def test_seed_decides_the_problem():
    spec = DataSpec(kind="synthetic", rows=5, columns=100)
    assert_array_equal(load_data(spec, seed=1).y, load_data(spec, seed=1, responses=3).y[0])
    assert not np.allclose(load_data(spec, seed=1).y, load_data(spec, seed=2).y)


def test_sparse_design_has_skewed_columns():
    X, _ = load_data(DataSpec(kind="sparse", rows=5000, columns=2000, entries=40_000))
    counts = np.diff(X.indptr)
    assert X.has_canonical_format
    assert 38_000 < X.nnz <= 40_000
    assert counts.max() > 30 * np.median(counts)


@pytest.mark.parametrize("layout", ["npz", "", ".gz"])
def test_mnist_is_balanced_with_test_images_as_responses(tmp_path, mnist, layout):
    if layout == "npz":
        np.savez(tmp_path / "mnist.npz", **mnist)
    else:
        write_idx_files(tmp_path, mnist, layout)
    X, batch = load_data(DataSpec(kind="mnist", per_digit=2), tmp_path, responses=5)
    assert X.shape == (16, 20)
    assert_allclose(X[0] * 255, np.repeat(np.arange(10), 2))
    assert_allclose(batch.sum(axis=0) * 255, mnist["x_test"].sum(axis=0).ravel())
    with pytest.raises(DataError, match="per_digit"):
        load_data(DataSpec(kind="mnist"), tmp_path)


def test_truncated_idx_file(tmp_path, mnist):
    write_idx_files(tmp_path, mnist)
    path = tmp_path / "t10k-images-idx3-ubyte"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(DataError, match=r"t10k-images.* as an IDX file"):
        load_data(DataSpec(kind="mnist"), tmp_path)


def test_planted_responses_mix_a_few_unit_columns():
    spec = DataSpec(kind="planted", rows=30, columns=12, nonzeros=3, noise=0)
    X, batch = load_data(spec, responses=4)
    assert_allclose(np.linalg.norm(np.c_[X, batch.T], axis=0), 1)
    assert_array_equal((np.abs(np.linalg.lstsq(X, batch.T)[0]) > 1e-9).sum(axis=0), 3)


def test_dictionary_codes_other_images_than_its_atoms(tmp_path):
    images = np.random.default_rng(0).integers(256, size=(5003, 3, 3), dtype=np.uint8)
    np.savez(tmp_path / "mnist.npz", x_train=images, y_train=np.zeros(5003), x_test=images[:1])
    spec = DataSpec(kind="mnist-dictionary", columns=4)
    X, batch = load_data(spec, tmp_path, responses=3)
    chosen = images[[0, 1, 2, 3, 5000, 5001, 5002]].reshape(7, 9).astype(float)
    assert_allclose(np.r_[X.T, batch], chosen / np.linalg.norm(chosen, axis=1, keepdims=True))
    with pytest.raises(DataError, match="need 5004 images"):
        load_data(spec, tmp_path, responses=4)


def test_mlxtend_images_need_no_directory():
    X, y = load_data(DataSpec(kind="mlxtend-mnist"))
    assert (X.shape, y.shape, X.max()) == ((784, 4999), (784,), 1)


@pytest.mark.parametrize("names", [("fea", "gnd"), ("X", "Y")])
def test_one_face_is_held_out(tmp_path, table, names):
    io.savemat(tmp_path / "faces.mat", dict(zip(names, table, strict=True)))
    X, y = load_data(DataSpec(kind="faces", file="faces.mat"), tmp_path)
    assert X.shape == (9, 11)
    assert_allclose(X.sum(axis=1) + y, table[0].sum(axis=0) / 255)


def test_expression_and_text_recipes(tmp_path, table):
    values, labels = table
    standardized = (values - values.mean(axis=0)) / values.std(axis=0)
    for name in ("ALLAML.mat", "PCMAC.mat"):
        io.savemat(tmp_path / name, {"X": values, "Y": labels})
    np.savez(tmp_path / "nci60.npz", X=values)

    X, y = load_data(DataSpec(kind="leukemia"), tmp_path)
    assert_allclose(X, standardized)
    assert_allclose(y, labels - labels.mean())
    X, y = load_data(DataSpec(kind="nci60"), tmp_path)
    assert_allclose(np.column_stack([y, X]), standardized)
    assert_array_equal(load_data(DataSpec(kind="pcmac"), tmp_path).X.toarray(), values)
    with pytest.raises(DataError, match="only 1 response"):
        load_data(DataSpec(kind="leukemia"), tmp_path, responses=2)


def test_a_split_is_clipped_and_other_returns_are_kept(monkeypatch):
    true = np.random.default_rng(0).normal(size=(1000, 3)) * [0.01, 0.01, 0.05]
    prices = np.exp(np.cumsum(np.r_[np.zeros((1, 3)), true], axis=0))
    prices[101:, 0] /= 2
    prices[201:, 1] *= 10  # a reverse split
    monkeypatch.setattr(readers, "read_stock_prices", lambda: prices)
    X, y = load_data(DataSpec(kind="stocks"))
    assert np.argwhere(~np.isclose(X, true)).tolist() == [[100, 0], [200, 1]]
    assert_allclose([X[100, 0], X[200, 1]], [-0.06, 0.06], rtol=0.1)
    assert_allclose(y, X.mean(axis=1))


@pytest.mark.parametrize("file", ["own.npz", "own.svm"])
def test_own_data_is_read_unchanged(tmp_path, table, file):
    np.savez(tmp_path / "own.npz", X=table[0], y=table[1])
    dump_svmlight_file(table[0].astype(float), table[1], str(tmp_path / "own.svm"))
    X, y = load_data(DataSpec(kind="own", file=file), tmp_path)
    assert_array_equal(X.toarray() if sparse.issparse(X) else X, table[0])
    assert_array_equal(y, table[1])


@pytest.mark.parametrize(
    ("kind", "source"), [("mnist", "keras"), ("leukemia", "scikit-feature"), ("nci60", "ISLP")]
)
def test_missing_file_says_where_to_get_it(tmp_path, kind, source):
    with pytest.raises(MissingDataError, match=source):
        load_data(DataSpec(kind=kind), tmp_path)


@pytest.mark.parametrize("file", ["bad.npz", "bad.mat", "bad.svm"])
@pytest.mark.parametrize("content", ["", "not data at all"])
def test_malformed_file_is_named(tmp_path, file, content):
    (tmp_path / file).write_text(content)
    with pytest.raises(DataError, match=f"cannot read .*{file}"):
        load_data(DataSpec(kind="own", file=file), tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n-1\n", "labels only"),
        ("# nothing\n", "no samples"),
        (f"1 1:2\r\n1 {2**63}:1\r\n", f"line 2, which starts '1 {2**63}:1', .* too large"),
        (f"1 {2**31}:1", r"line 1, .* too large.* below 2\*\*31"),
        ("1 0.5 0.25\n", "line 1, which starts '1 0.5 0.25', .* save a table"),
        ("1\t0.5\t0.25\n", "line 1, .* save a table"),
        ("y,a,b\n1,0.5,0.25\n", "line 1, which starts 'y,a,b', .* save a table"),
        ("1 1:2\n\n1 3:1 2:1\n1 1:2\n", "line 3, .* should be sorted"),
        ("1 -1:2", "Invalid index -1"),
        ("1 1:2,5", "could not convert .*'2,5'"),
        ("1 1:2 7", "line 1, which starts '1 1:2 7', .* `label index:value"),
        ("1:2 2:3", "could not convert .*'1:2'.* `label index:value"),
    ],
)
def test_faulty_libsvm_text_is_explained(tmp_path, content, message):
    (tmp_path / "own.txt").write_bytes(content.encode())
    with pytest.raises(DataError, match=f"own.txt as a LIBSVM file: .*{message}"):
        load_data(DataSpec(kind="own", file="own.txt"), tmp_path)


@pytest.mark.parametrize("file", ["own.txt", "own.gz"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_libsvm_text_is_unpacked_whatever_its_name(tmp_path, file, pack):
    (tmp_path / file).write_bytes(pack("1.5 1:2\r\n-1 2:3\r\n".encode("utf-8-sig")))
    X, y = load_data(DataSpec(kind="own", file=file), tmp_path)
    assert_array_equal(X.toarray(), [[2, 0], [0, 3]])
    assert_array_equal(y, [1.5, -1])


def test_other_archives_are_named(tmp_path):
    (tmp_path / "own.xz").write_bytes(lzma.compress(b"1 1:2\n"))
    with zipfile.ZipFile(tmp_path / "own.zip", "w") as archive:
        archive.writestr("own.txt", "1 1:2\n")
    for kind in ("xz", "zip"):
        with pytest.raises(DataError, match=f"own.{kind} .* compressed with {kind}, so unpack"):
            load_data(DataSpec(kind="own", file=f"own.{kind}"), tmp_path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": np.eye(2)}, "no array y"),
        ({"X": np.eye(2), "y": np.ones(3)}, "2 rows but y"),
        ({"X": np.ones(2), "y": np.ones(2)}, "must be a matrix"),
        ({"X": np.eye(2), "y": [1, np.nan]}, "y holds NaN"),
        ({"X": np.eye(2), "y": ["a", "b"]}, "real numbers"),
        ({"X": np.eye(2, dtype=object), "y": np.ones(2)}, "allow_pickle=False"),
    ],
)
def test_unusable_arrays_are_explained(tmp_path, arrays, message):
    np.savez(tmp_path / "own.npz", **arrays)
    with pytest.raises(DataError, match=message):
        load_data(DataSpec(kind="own", file="own.npz"), tmp_path)
