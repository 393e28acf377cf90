from pyomo_covariate.datasets.paths import PathSet


def read_paths(chain, X, Y):
    """As `Policy.simulate` reads them: the covariates by stage, the later outcomes, and those of stage 0."""
    paths = PathSet.read_for(chain, X, Y)
    return paths.covariates_for(chain), paths.outcomes, paths.first
