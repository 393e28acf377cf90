import lot_sizing
import pyomo.environ as pyo
from benchmarks.basestock import GridProgramme

import pyomo_covariate as pc


def test_each_stages_covariates_save_the_most(monkeypatch):
    monkeypatch.setattr(lot_sizing.inventory, "HORIZON", 4)
    means = lot_sizing.main(n_train=40, n_test=300)
    assert means["kNN"] < min(means["SAA"], means["static kNN"])
    assert means["forest"] < min(means["SAA"], means["static forest"])


def test_basestock_is_within_two_percent_of_a_grid_programme():
    X, Y = lot_sizing.generate_paths(60, seed=1)
    test, tree = lot_sizing.generate_paths(200, seed=2), pc.CovariateScenarioTree(pc.KNNWeights(k=12)).fit(X, Y)
    policy = pyo.TransformationFactory("covariate.basestock").apply_to(
        lot_sizing.build_model(), tree=tree, order=lot_sizing.order, level=lot_sizing.level
    )
    assert abs(policy.simulate(*test).mean / GridProgramme(tree, X, Y["demand"]).mean(*test) - 1) < 0.02
