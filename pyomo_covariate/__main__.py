"""Compile the kernel of pyomo-covariate and keep it on disk, so that no later run has to, as in an image."""

import argparse
import sys

from pyomo_covariate.errors import CovariateError
from pyomo_covariate.native.compiling import cache_folder
from pyomo_covariate.policy.warm_up import warm_up


def main() -> None:
    argparse.ArgumentParser("python -m pyomo_covariate", description=__doc__).parse_args()
    try:
        warm_up()
    except CovariateError as error:
        sys.exit(str(error))
    if cache_folder() is None:
        sys.exit("No folder for the kernel can be written. Set NUMBA_CACHE_DIR to one that can")
    print(f"The kernel is in {cache_folder()}")


if __name__ == "__main__":
    main()
