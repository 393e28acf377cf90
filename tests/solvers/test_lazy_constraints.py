import pytest

from pyomo_covariate.solvers import lazy_constraints
from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import dams
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def test_lazy_constraints_leave_the_optimum_as_it_is(monkeypatch):
    built, reduce = [], lazy_constraints._Reduced.__init__
    monkeypatch.setattr(lazy_constraints._Reduced, "__init__", lambda *given: built.append(given[2]) or reduce(*given))
    model, tree = dams(stages=3, outcomes=5, caps=100)
    assert train(model, tree).bound == pytest.approx(solve_extensive_form(model, tree=tree), rel=1e-6)
    assert 0 < max(is_included.sum() for is_included in built) < 20
