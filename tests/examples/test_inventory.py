import inventory
import numpy as np


def test_the_generator_is_stationary_and_its_loadings_do_not_depend_on_the_seed():
    slopes = []
    for seed in (1, 2):
        X, Y = inventory.generate_paths(20_000, seed)
        np.testing.assert_allclose(X.var(axis=0), 1 / (1 - 0.7**2), rtol=0.05)
        # Demand is cut off at 0, which lowers every slope by about the same 4%.
        slopes.append([np.linalg.lstsq(X[:, t], Y["demand"][:, t] - 50, rcond=None)[0] for t in range(11)])
    np.testing.assert_allclose(slopes[0], slopes[1], atol=0.5)
    np.testing.assert_allclose(np.sort(slopes[0]), [[9.6, 12, 12]] * 11, rtol=0.08)


def test_covariates_lower_the_held_out_cost(capsys):
    means = inventory.main()
    assert means["kNN"] < 0.92 * means["SAA"]
    assert f"{means['kNN']:.1f}" in capsys.readouterr().out
