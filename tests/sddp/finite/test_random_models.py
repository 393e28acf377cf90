import pytest
from benchmarks import soak


@pytest.mark.parametrize("first", range(0, 80, 10))
def test_sddp_equals_the_extensive_form(first):
    verdicts = {seed: soak.compare(seed) for seed in range(first, first + 10)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in soak.RIGHT} == {}
    assert "optimal" in verdicts.values()


@pytest.mark.parametrize("seed", [1322, 1743, 2046])
def test_one_odd_number_does_not_set_the_units_of_its_neighbours(seed):
    assert soak.compare(seed, magnitudes=True) == "optimal"


def test_a_box_too_large_for_highs_is_no_proof_of_a_ray():
    assert soak.compare(472) == "optimal"


@pytest.mark.parametrize("first", range(100, 160, 15))
def test_huge_numbers_that_should_not_matter_do_not(first):
    verdicts = {seed: soak.compare(seed, magnitudes=True) for seed in range(first, first + 15)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in soak.RIGHT} == {}
    assert "optimal" in verdicts.values()


def test_an_interior_point_retry_ends():
    assert soak.compare(20287, magnitudes=True) == "infeasible"


def test_an_outlier_that_the_risk_measure_ignores_hides_no_gap():
    assert soak.compare(26349, magnitudes=True) == "optimal"


def test_the_reference_counts_very_rare_nodes():
    assert soak.compare(24145, magnitudes=True) == "optimal"
