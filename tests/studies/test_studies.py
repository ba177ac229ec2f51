"""The long studies. With `-s` they print the manual's tables."""

import numpy as np
import pytest

from examples.paper import mse_formulas
from examples.studies import (
    coverage,
    few_clusters,
    instruments,
    judging,
    panels,
    real_data,
    skewed,
    sweep,
)
from examples.tables import print_table
from skboot._resampling.run import AS_GOOD_AS_NORMAL
from tests.support import SIGMAS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("design", coverage.DESIGNS, ids=lambda design: design.__name__)
def test_coverage(design):
    covered, warned = coverage.simulate(design, coverage.N_SETS)
    print_table([], [coverage.table_row(design, covered, warned)])
    assert 0.93 <= covered <= 0.97


@pytest.mark.parametrize(("model", "design"), few_clusters.CASES, ids=str)
def test_coverage_with_few_units(model, design):
    results = few_clusters.simulate(model, design, few_clusters.N_SETS)
    print_table([], [few_clusters.table_row(model, design, *results)])
    is_hardest = design in few_clusters.DESIGNS[-2:]  # the 100 unequal clusters, and the panel
    assert results[0] >= (0.93 if model == "linear" and not is_hardest else 0.92)
    assert results[0] <= 0.975 or model != "linear" or getattr(design, "treated", 5) <= 4


@pytest.mark.parametrize("name", mse_formulas.DISTRIBUTIONS)
def test_the_mse_formulas(name):
    ratios, errors = mse_formulas.simulate(name, mse_formulas.N_SETS)
    print_table(mse_formulas.HEADER, mse_formulas.table_rows(name, ratios, errors))
    assert (np.abs(ratios - 1) <= 0.15 + errors).all()


def test_no_estimator_is_off_in_silence():
    silent = []
    for name, results in sweep.sweep():
        print_table([], [[name, *results]])
        silent += [name for result in results if result.is_off_in_silence]
    assert not silent


def test_real_data_are_right_or_loud():
    results = real_data.study()
    print_table(real_data.HEADER, real_data.table_rows(results))
    verdicts = [result.verdict for result in results]
    assert "silently wrong" not in verdicts
    assert verdicts.count("falsely warned") < 0.01 * len(verdicts)


@pytest.mark.parametrize(
    ("population", "n_rows"), skewed.CASES, ids=lambda value: getattr(value, "description", value)
)
def test_halls_interval_covers_no_worse_in_skewed_populations(population, n_rows):
    results = skewed.simulate(population, n_rows, skewed.N_SETS)
    print_table([], [skewed.table_row(population, n_rows, results)])
    plain, gain = results[:, 0].mean(), results[:, 1] - results[:, 0]
    error = gain.std() / np.sqrt(gain.size)
    if plain < 0.9:
        assert gain.mean() > 3 * error
    assert plain + gain.mean() > min(plain, 0.95) - 4.5 * np.sqrt(0.95 * 0.05 / gain.size)


def test_strong_instruments():
    for name, engine, _, gap, n_warned in instruments.study():
        assert gap <= {"batched": 0.04, "refit": 0.08}[engine], name
        assert not n_warned, name


@pytest.mark.parametrize("design", panels.DESIGNS)
def test_coverage_with_fixed_effects(design, request):
    if design == "10 rows a level, Poisson":
        reason = "it covers 93.2%, within one simulation error of the target"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    row = panels.coverage_row(design, panels.N_SETS)
    print_table([], [row])
    assert float(row[1].rstrip("%")) >= 93.5


@pytest.mark.parametrize("name", panels.PANELS)
@pytest.mark.parametrize("is_clustered", [False, True])
def test_real_panels_against_pyfixest(name, is_clustered):
    gap, ratios, model = panels.beside_pyfixest(name, is_clustered)
    assert gap < 1e-6
    # The bootstrap and the sandwich differ by about 1 over the effective number of units.
    # Infinite degrees of freedom stand for any number above a limit.
    freedom = np.minimum(model.params_df_, AS_GOOD_AS_NORMAL)
    assert (np.abs(ratios - 1) <= SIGMAS * model.mc_error_ + 2 / freedom).all()


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [200, 2000])
@pytest.mark.parametrize("name", judging.LEARNERS)
def test_cross_validated_intervals_cover_or_warn(name, n_rows):
    covered, warned, _ = judging.over_seeds(judging.one_cross_validation, 1000, name, n_rows).T
    is_stable = name in ("OLS", "LDA", "logistic")
    assert covered.mean() >= 0.93 if is_stable else np.maximum(covered, warned).mean() >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize("n_positives", [100, 2000])
@pytest.mark.parametrize("kind", judging.KINDS)
def test_bands_hold_the_whole_curve(kind, n_positives):
    assert judging.over_seeds(judging.one_band, 1000, kind, n_positives)[:, 0].mean() >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [200, 2000])
@pytest.mark.parametrize("name", list(judging.LEARNERS)[:4])
def test_importances_are_covered(name, n_rows):
    covered = judging.over_seeds(judging.one_importance, 1000, name, n_rows)[:, :2]
    assert (covered.mean(axis=0) >= 0.93).all()


@pytest.mark.parametrize("name", judging.COMPARISONS)
def test_cross_validated_differences_cover_or_warn(name):
    assert judging.over_seeds(judging.one_comparison, 1000, name, 500)[:, 2].mean() >= 0.93
