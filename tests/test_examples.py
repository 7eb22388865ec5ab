import pytest
from matplotlib.image import imread

from examples import (
    alpha_per_target,
    intervals,
    learn_dictionary,
    sparse_codes,
    stable_features,
    tune_lambda,
    variable_graph,
)

pytestmark = pytest.mark.slow


def test_lbfgs_finds_a_lambda_as_good_as_the_grids(capsys):
    grid, tuned = tune_lambda.main(["--rows", "60", "--columns", "30", "--steps", "6"])
    assert tuned.best_loss < 0.5 * tuned.losses[0]
    assert tuned.best_loss <= 1.01 * grid.mean_loss.min()
    assert f"{tuned.best:.3f}" in capsys.readouterr().out


def test_learned_dictionary_reconstructs_unseen_images_better(tmp_path):
    picture = tmp_path / "atoms.png"
    sizes = ["--atoms", "8", "--batch", "32", "--steps", "40"]
    before, after = learn_dictionary.main([*sizes, "--out", str(picture)])
    assert after < 0.85 * before
    assert imread(picture).std() > 0.05


def test_each_job_finds_what_its_data_is_known_for(tmp_path):
    assert "worst concave points" in stable_features.main(tmp_path / "stability.png")
    assert ("total_phenols", "flavanoids") in variable_graph.main()
    assert {"bmi", "bp"} <= set(intervals.main(tmp_path / "intervals.png"))
    assert sparse_codes.main() > 0.9


def test_the_upper_half_of_a_digit_says_much_about_the_lower():
    assert alpha_per_target.main() > 0.25
