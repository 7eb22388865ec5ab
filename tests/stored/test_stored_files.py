"""What each release stored still opens whole, and gives the values that it gave then."""

import json
import pickle
import tomllib
from dataclasses import asdict, replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

import sasvi_jax as sj
from experiments.benchmark.config import BenchmarkConfig
from experiments.benchmark.records import read_records
from experiments.config import load_config
from experiments.paper.config import PaperConfig
from experiments.paper.results import read_results
from sasvi_jax import estimators, inference
from sasvi_jax._inputs.fitted import FittedModel
from sasvi_jax.tuning import Tuning

STORED = Path(__file__).parent / "v1"
VALUES = json.loads((STORED / "values.json").read_bytes())
SECOND = STORED.with_name("v2")
SECOND_VALUES = json.loads((SECOND / "values.json").read_bytes())
THIRD = STORED.with_name("v3")
THIRD_VALUES = json.loads((THIRD / "values.json").read_bytes())
FOURTH = STORED.with_name("v4")
FOURTH_VALUES = json.loads((FOURTH / "values.json").read_bytes())
FIFTH = STORED.with_name("v5")
FIFTH_VALUES = json.loads((FIFTH / "values.json").read_bytes())
X, Y = np.array(VALUES["X"]), np.array(VALUES["y"])
RESULTS = [sj.PathResult, sj.CompactResult, sj.CrossValidation, sj.InformationCriteria, Tuning]
FIRST_ESTIMATORS = [
    estimators.Lasso,
    estimators.ElasticNet,
    estimators.LassoCV,
    estimators.ElasticNetCV,
    estimators.SparseLogisticRegression,
    estimators.SparseLogisticRegressionCV,
]
SECOND_ESTIMATORS = [
    estimators.GroupLasso,
    estimators.GroupLassoCV,
    estimators.MultiTaskLasso,
    estimators.MultiTaskElasticNet,
    estimators.MultiTaskLassoCV,
    estimators.MultiTaskElasticNetCV,
    estimators.Lasso,
]
THIRD_ESTIMATORS = [
    estimators.SparsePoissonRegression,
    estimators.SparsePoissonRegressionCV,
    estimators.GroupLasso,
    estimators.GroupLassoCV,
]
FOURTH_ESTIMATORS = [estimators.Lasso, estimators.LassoCV, estimators.ElasticNetCV]
ESTIMATORS = [
    *((kind, FOURTH, FOURTH_VALUES) for kind in FOURTH_ESTIMATORS),
    *((kind, THIRD, THIRD_VALUES) for kind in THIRD_ESTIMATORS),
    *((kind, STORED, VALUES) for kind in FIRST_ESTIMATORS),
    *((kind, SECOND, SECOND_VALUES) for kind in SECOND_ESTIMATORS),
]


def unpickle(kind, folder=STORED, name=None):
    value = pickle.loads((folder / f"{name or kind.__name__}.pickle").read_bytes())
    assert type(value) is kind
    return value


def assert_attributes(value, expected):
    for name, stored in expected.items():
        assert_array_equal(getattr(value, name), stored, err_msg=name)


def stored_part(opened, stored):
    """`opened` without the keys that were added after `stored` was written."""
    if isinstance(stored, dict):
        return {key: stored_part(opened[key], stored[key]) for key in stored}
    if isinstance(stored, list):
        return [stored_part(*pair) for pair in zip(opened, stored, strict=True)]
    return opened


def assert_holds(model, stored):
    assert stored_part(json.loads(model.model_dump_json()), stored) == stored


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_keeps_its_fields_and_is_still_a_pytree(kind):
    result = jax.tree.map(np.asarray, unpickle(kind))
    assert_attributes(result, VALUES[kind.__name__])


def test_paths_predict_and_expand():
    coef, intercept = (np.array(VALUES["PathResult"][name]) for name in ("coef", "intercept"))
    path, compact = unpickle(sj.PathResult), unpickle(sj.CompactResult)
    for result in (path, compact):
        assert_allclose(result.predict(X), coef @ X.T + intercept[:, None], atol=1e-12)
    assert_allclose(compact.to_dense(), coef, atol=1e-12)
    assert_allclose(compact.to_scipy().toarray(), coef, atol=1e-12)


def test_status_codes_keep_their_meaning():
    assert {name: sj.Status[name] for name in VALUES["Status"]} == VALUES["Status"]


@pytest.mark.parametrize(
    ("kind", "folder"),
    [
        (sj.SparseDesign, STORED),
        (sj.GramDesign, SECOND),
        (sj.SparseDesign, FOURTH),
        (sj.GramDesign, FOURTH),
    ],
)
def test_a_design_gives_the_stored_path(kind, folder):
    stored = VALUES["PathResult"]
    path = sj.lasso_path(unpickle(kind, folder), Y, stored["lambdas"], fit_intercept=True)
    assert_allclose(path.coef, stored["coef"], atol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("kind", "folder", "values"), ESTIMATORS)
def test_an_estimator_predicts_and_clones(kind, folder, values):
    model, stored = unpickle(kind, folder), values[kind.__name__]
    assert_attributes(model, stored["attributes"])
    assert repr(clone(model)) == repr(model)  # both read every parameter, also a new one
    table = pd.DataFrame(X, columns=model.feature_names_in_)
    for method, expected in stored["outputs"].items():
        assert getattr(model, method)(table) == pytest.approx(np.array(expected), abs=1e-12)


@pytest.mark.parametrize("folder", [STORED, FOURTH], ids=lambda folder: folder.name)
def test_an_exported_program_takes_and_returns_results(folder):
    program = jax.export.deserialize(bytearray((folder / "last_solutions.export").read_bytes()))
    results = unpickle(sj.PathResult, folder), unpickle(sj.CompactResult, folder)
    for last, whole in zip(program.call(*results), results, strict=True):
        assert type(last) is type(whole)
        jax.tree.map(lambda one, each: assert_array_equal(one, each[-1]), last, whole)

    model = FittedModel("squared", fit_intercept=True)  # as today's fits have it
    newer = results[0]._replace(model=model), replace(results[1], model=model)
    for last, whole in zip(program.call(*newer), newer, strict=True):
        assert last.model is None
        assert_array_equal(last.intercept, whole.intercept[-1])


def test_results_and_exported_programs_keep_their_models():
    program = jax.export.deserialize(bytearray((FIFTH / "last_solutions.export").read_bytes()))
    results = unpickle(sj.PathResult, FIFTH), unpickle(sj.CompactResult, FIFTH)
    for last, whole in zip(program.call(*results), results, strict=True):
        stored = FIFTH_VALUES[type(whole).__name__]
        assert stored_part(asdict(whole.model), stored) == stored
        jax.tree.map(lambda one, each: assert_array_equal(one, each[-1]), last, whole)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_estimator_still_needs_its_offset():
    model = unpickle(estimators.SparsePoissonRegression, FIFTH)
    assert_allclose(model.predict(X, FIFTH_VALUES["offset"]), FIFTH_VALUES["means"], rtol=1e-12)
    with pytest.raises(ValueError, match="pass offset="):
        model.predict(X)


def test_a_path_without_a_model_gives_the_stored_criteria():
    path = unpickle(sj.PathResult, FOURTH)
    assert path.model is None
    for options in ({"fit_intercept": True}, {}):
        found = sj.information_criteria(X, Y, path, **options)
        for name, stored in FOURTH_VALUES["InformationCriteria"].items():
            assert_allclose(getattr(found, name), stored, rtol=1e-12)


@pytest.mark.parametrize(("name", "kind"), [("paper", PaperConfig), ("benchmark", BenchmarkConfig)])
@pytest.mark.parametrize("folder", [STORED, FOURTH], ids=lambda folder: folder.name)
def test_a_configuration_opens(folder, name, kind):
    path = folder / f"{name}.toml"
    assert_holds(load_config(path, kind), tomllib.loads(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize("folder", [STORED, FOURTH], ids=lambda folder: folder.name)
def test_the_papers_trials_still_belong_to_their_configuration(folder):
    config = load_config(folder / "paper.toml", PaperConfig)
    opened = {record.job.name: record for record in read_results(config, folder / "paper")["tiny"]}
    trials = folder / "paper" / "trials"
    files = {
        p.relative_to(trials).as_posix().removesuffix(".json"): p for p in trials.rglob("*.json")
    }
    assert len(files) == 4
    for name, path in files.items():
        assert_holds(opened[name], json.loads(path.read_bytes()))


def test_a_benchmark_record_opens():
    record = read_records(STORED / "benchmark")["tiny"]
    assert_holds(record, json.loads((STORED / "benchmark" / "tiny.json").read_bytes()))
    assert record.case == load_config(STORED / "benchmark.toml", BenchmarkConfig).cases[0]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("group_path", sj.PathResult),
        ("compact_group_path", sj.CompactResult),
        ("task_path", sj.PathResult),
        ("task_validation", sj.CrossValidation),
    ],
)
def test_a_result_of_groups_or_tasks_keeps_its_fields(name, kind):
    assert_attributes(jax.tree.map(np.asarray, unpickle(kind, SECOND, name)), SECOND_VALUES[name])


def test_a_path_of_tasks_predicts():
    coef, intercept = (np.array(SECOND_VALUES["task_path"][x]) for x in ("coef", "intercept"))
    predictions = unpickle(sj.PathResult, SECOND, "task_path").predict(X)
    assert_allclose(predictions, X @ coef + intercept[:, None], atol=1e-12)


@pytest.mark.parametrize("name", ["poisson_path", "sparse_group_path"])
def test_a_path_of_counts_or_sparse_groups_keeps_its_fields(name):
    path = unpickle(sj.PathResult, THIRD, name)
    assert_attributes(jax.tree.map(np.asarray, path), THIRD_VALUES[name])


def opened_procedure(kind):
    result = jax.tree.map(np.asarray, unpickle(kind, THIRD))
    assert_attributes(result, THIRD_VALUES[kind.__name__])
    return result


def test_the_results_of_the_procedures_give_their_answers():
    assert_allclose(opened_procedure(inference.DebiasedLasso).interval(), THIRD_VALUES["interval"])
    stable = opened_procedure(inference.StabilitySelection)
    assert_array_equal(stable.select(0.65), THIRD_VALUES["selected"])
    neighborhoods = opened_procedure(inference.Neighborhoods)
    assert_attributes(neighborhoods.paths, THIRD_VALUES["neighbours"])
    assert_array_equal(neighborhoods.graph(1).toarray(), THIRD_VALUES["graph"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_coder_gives_the_stored_codes():
    coder, stored = unpickle(estimators.SparseCoder, THIRD), THIRD_VALUES["SparseCoder"]
    assert_attributes(coder, stored["attributes"])
    assert repr(clone(coder)) == repr(coder)
    assert_allclose(coder.transform(X), stored["codes"], atol=1e-8)


@pytest.mark.parametrize("folder", [SECOND, THIRD, FOURTH], ids=lambda folder: folder.name)
def test_the_later_benchmark_records_open(folder):
    records = read_records(folder / "benchmark")
    for case in load_config(folder / "benchmark.toml", BenchmarkConfig).cases:
        stored = json.loads((folder / "benchmark" / f"{case.name}.json").read_bytes())
        assert_holds(records[case.name], stored)
        assert records[case.name].case == case


@pytest.mark.parametrize(
    "kind",
    [
        *RESULTS[:4],
        inference.DebiasedLasso,
        inference.StabilitySelection,
        inference.Neighborhoods,
        inference.StableGraph,
    ],
)
def test_a_result_of_the_fourth_version_keeps_its_fields(kind):
    result = jax.tree.map(np.asarray, unpickle(kind, FOURTH))
    assert_attributes(result, FOURTH_VALUES[kind.__name__])


def test_one_number_of_degrees_of_freedom_serves_all_intervals():
    result = unpickle(inference.DebiasedLasso, FOURTH)
    half = stats.t(result.degrees_of_freedom).isf(0.025) * result.standard_error
    assert_allclose(result.interval()[1] - result.coef, half, rtol=0.01)


def test_graphs_keep_their_weights_and_probabilities():
    stable, paths = (unpickle(x, FOURTH) for x in (inference.StableGraph, inference.Neighborhoods))
    assert stable.chance is None
    found = {
        "weights": stable.graph(weights=True),
        "edge_probability": stable.edge_probability(),
        "last_weights": paths.graph(2, weights=True),
    }
    for name, matrix in found.items():
        assert matrix.nnz
        assert_allclose(matrix.toarray(), FOURTH_VALUES[name], atol=1e-12)
