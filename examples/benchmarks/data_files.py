"""Where the data files are that the repository does not hold. docs/results.md says where each is published."""

import os
from pathlib import Path


def data_file(*parts):
    if "PYOMO_COVARIATE_SHARED" not in os.environ:
        raise SystemExit("Skipped: set PYOMO_COVARIATE_SHARED to the folder that holds data/. See docs/results.md.")
    path = Path(os.environ["PYOMO_COVARIATE_SHARED"], "data", *parts)
    if not path.exists():
        raise SystemExit(f"Skipped: {path} is missing. docs/results.md says where it is published.")
    return path
