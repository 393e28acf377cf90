import re

import hydrothermal
import numpy as np
import pytest
import yardstick
from scipy.optimize import linprog

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_covariate.CovariateWarning")


@pytest.fixture
def folder(shared):
    return shared / "data" / "brazil_hydrothermal"


def test_without_data_it_says_where_to_get_them():
    with pytest.raises(SystemExit, match=r"github\.com/lingquant/msppy"):
        hydrothermal.main([])


def cost_of_a_known_year(case, inflows):
    """The yardstick's twelve stage matrices as one LP. Its columns start: 4 incoming, 4 inflows, 4 outgoing."""
    rows, width = case.stages[0].matrix.shape
    matrix = np.zeros((12, rows + 4, 12, width))
    rhs = np.array([np.r_[lp.rhs, np.zeros(4)] for lp in case.stages])
    bounds = np.array([np.c_[lp.lower, lp.upper] for lp in case.stages])
    rhs[0, rows:], bounds[:, :4], bounds[:, 4:8] = case.initial, (0, np.inf), np.vstack([case.y0, inflows])[..., None]
    for t, lp in enumerate(case.stages):
        matrix[t, :rows, t], matrix[t, rows:, t, :4] = lp.matrix, np.eye(4)
        if t:
            matrix[t, rows:, t - 1, 8:12] = -np.eye(4)
    cost = np.concatenate([lp.cost for lp in case.stages])
    return linprog(cost, A_eq=matrix.reshape(rhs.size, -1), b_eq=rhs.ravel(), bounds=bounds.reshape(-1, 2)).fun


def test_it_is_the_yardsticks_problem(folder):
    case = yardstick.hydro()
    system, (X, Y) = hydrothermal.read_system(folder), hydrothermal.read_inflows(folder)
    np.testing.assert_allclose(X, case.X)
    np.testing.assert_array_equal(Y["inflow"], case.Y)
    np.testing.assert_allclose(hydrothermal.january_covariates(system), case.x0)
    m, total = hydrothermal.build_model(system), case.Y.sum(axis=(1, 2))
    for year in case.Y[[total.argmin(), total.argmax()]]:
        tree = pc.CovariateScenarioTree.from_transitions([{"inflow": [y]} for y in year], [[[1.0]]] * 11)
        assert solve_extensive_form(m, tree=tree) == pytest.approx(cost_of_a_known_year(case, year), rel=1e-7)


@pytest.mark.slow
def test_a_short_run_reports_a_valid_bound_and_a_paired_interval(folder, capsys):
    hydrothermal.main(["--data", str(folder), "--iterations", "40", "--folds", "2", "--fold-gap", "0.5"])
    out = capsys.readouterr().out
    assert 20.3 < float(re.search(r"82 years.* least (\S+) million", out)[1]) < 21.26  # the optimum is about 21.25

    def numbers(label):
        return [float(each) for each in re.findall(r"-?[\d.]+", re.search(f"\n{label} .*", out)[0].replace(",", ""))]

    case = yardstick.hydro()
    for region, stored, known in zip(hydrothermal.REGIONS, case.initial, case.y0, strict=True):
        inflow, hydro, _, _, left = numbers(region)
        assert [inflow, hydro + left] == pytest.approx([known, stored + known], abs=1)

    (saa, saa_low, saa_high), (knn, _, _, saving, low, high) = numbers("SAA"), numbers("kNN")
    assert min(saa, knn) > np.mean([cost_of_a_known_year(case, year) for year in case.Y]) / 1e6
    assert [saving, (low + high) / 2] == pytest.approx([100 * (1 - knn / saa)] * 2, abs=0.15)
    assert 0 < (high - low) / 100 * saa < (saa_high - saa_low) / 2  # pairing takes out how wet each year was
