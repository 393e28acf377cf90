import pytest

from tests.support.small_models import dams
from tests.support.training import train, tune

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def test_the_start_from_a_plan_leads_to_the_same_optimum(monkeypatch):
    regularized = train(*dams())
    tune(monkeypatch, regularizes=False)
    plain = train(*dams())
    assert regularized.status == plain.status == "converged"
    assert regularized.bound == pytest.approx(plain.bound, rel=1e-3)
    assert regularized.history["bound"][0] > plain.history["bound"][0]
