import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.sddp.adjustment import Adjustment
from pyomo_covariate.sddp.rule import CutRule
from tests.support.small_models import dams
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def test_a_tie_break_acts_and_is_saved(tmp_path):
    model, tree = dams(count=1, stages=2, outcomes=2)
    policy = train(model, tree)
    given = {"y": {"inflow": [2]}, "state": {"water[0]": 30}}  # more than can ever be used
    before = policy.decide(0, **given)
    for sign, kept in ((-1, 20), (1, 12)):
        policy._rule = CutRule(policy._rule.approximation, Adjustment(tie_break=np.array([sign * 1e-6])))
        vars(policy).pop("_coverage", None)
        policy.save(tmp_path / "a.policy")
        for each in (policy, pc.Policy.load(tmp_path / "a.policy", model)):
            after = each.decide(0, **given)
            assert after.cost + after.cost_to_go == pytest.approx(before.cost + before.cost_to_go, rel=1e-9)
            assert sign * after.state["water[0]"] <= sign * kept + 1e-6


def test_free_water_is_kept_where_the_cuts_are_flat(shared):
    folder = shared / "data" / "msplib"
    policy = train(*pc.read_mspformat(folder / "14.problem.json.gz", folder / "14.lattice.json.gz"))
    assert policy.status == "converged"
    assert policy.sample(300).mean == pytest.approx(210, rel=2e-3)
