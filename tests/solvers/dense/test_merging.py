import pytest

from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import dams
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def test_buying_and_selling_at_one_price_stays_on_the_kernel():
    model, tree = dams(stages=3, outcomes=5, market=True)
    policy = train(model, tree)
    assert policy.bound == pytest.approx(solve_extensive_form(model, tree=tree), rel=1e-6)
    assert policy.work["fell_back"] <= 0.01 * policy.work["kernel_solves"]
    assert "fell back" in repr(policy)
