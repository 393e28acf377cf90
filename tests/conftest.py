import os
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session")
def shared():
    if "PYOMO_COVARIATE_SHARED" not in os.environ:
        pytest.skip("set PYOMO_COVARIATE_SHARED to the folder that holds data/")
    return Path(os.environ["PYOMO_COVARIATE_SHARED"])
