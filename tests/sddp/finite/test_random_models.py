import pytest
from benchmarks import soak

from pyomo_covariate.tree import chain_of
from tests.support.pinned import assert_still_drawn


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 80, 10))
def test_sddp_equals_the_extensive_form(first):
    verdicts = {seed: soak.compare(seed) for seed in range(first, first + 10)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in soak.RIGHT} == {}
    assert "optimal" in verdicts.values()


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 160, 15))
def test_huge_numbers_that_should_not_matter_do_not(first):
    verdicts = {seed: soak.compare(seed, magnitudes=True) for seed in range(first, first + 15)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in soak.RIGHT} == {}
    assert "optimal" in verdicts.values()


# The seed, whether it gets huge numbers, the right verdict, and the digest of the model.
HARD_MODELS = {
    "one odd number does not set the units of its neighbours, 1": (1322, True, "optimal", "af146967ad43"),
    "one odd number does not set the units of its neighbours, 2": (1743, True, "optimal", "8881f888ece0"),
    "one odd number does not set the units of its neighbours, 3": (2046, True, "optimal", "4c2c5ac8ab9f"),
    "a box too large for HiGHS is no proof of a ray": (472, False, "optimal", "eac1607c5131"),
    "an interior point retry ends": (20287, True, "infeasible", "98ff75e41f06"),
    "an outlier that the risk measure ignores hides no gap": (26349, True, "optimal", "d3033945387c"),
    "the reference counts very rare nodes": (24145, True, "optimal", "64cc157b16ac"),
}


@pytest.mark.parametrize(("seed", "magnitudes", "verdict", "digest"), HARD_MODELS.values(), ids=HARD_MODELS)
def test_a_hard_model_gets_the_right_verdict(seed, magnitudes, verdict, digest):
    case = soak.Case(seed, magnitudes)
    unit = soak.build_model(case.written, case.initial, case.sense, case.rng)[1]
    noise = [stage["noise"] for stage in chain_of(case.tree).outcomes]
    drawn = case.written, case.initial, int(case.sense), type(case.risk).__name__, case.solver, noise, unit
    assert_still_drawn(digest, *drawn, case.rng.random())
    assert soak.compare(seed, magnitudes) == verdict
