import inspect
import os
import threading

import joblib
import pandas as pd
import pytest

import pyomo_covariate as pc
from tests.studies import shop as shop_module
from tests.studies.shop import candidates, days, paths, shop

X, Y = paths(90)  # large enough that joblib would scatter the arrays to Dask's workers
OPTIONS = {"cv": 3, "perfect_foresight": True, "stop": lambda last: last.iteration >= 4}


@pytest.fixture(scope="module")
def expected():
    return pc.cross_validate(shop(), X, Y, candidates(), **OPTIONS)


def shop_of_a_script():
    script = {"__name__": "__main__"}
    exec(inspect.getsource(shop_module), script)
    return script["shop"]()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_parallel_jobs_give_the_same_numbers(expected, backend):
    with joblib.parallel_config(backend=backend):
        table = pc.cross_validate(shop_of_a_script(), X, Y, candidates(), n_jobs=2, **OPTIONS)
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
        with pytest.raises(pc.DataError, match="candidate 'big', fold 0"):
            pc.cross_validate(shop(), X, Y, {"big": pc.KNNWeights(k=80)}, cv=[(range(9), [9])], n_jobs=2)


def test_what_cannot_travel_runs_in_one_job():
    lock = threading.Lock()
    options = {"cv": 2, "stop": lambda last: not lock.locked()}
    with pytest.raises(pc.ModelError, match=r"cannot be sent to other processes.*n_jobs=1"):
        pc.cross_validate(shop(), X, Y, candidates(), n_jobs=2, **options)
    assert len(pc.cross_validate(shop(), X, Y, candidates(), n_jobs=1, **options)) == 2


@pytest.mark.slow
def test_dask_gives_the_same_numbers_even_if_a_worker_dies(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    caller, grave = os.getpid(), tmp_path / "died"

    class Fatal(pc.KNNWeights):
        def fit(self, X, y):
            assert os.getpid() != caller
            try:
                grave.touch(exist_ok=False)
            except FileExistsError:
                return super().fit(X, y)
            os._exit(1)

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        for contenders in (candidates(), candidates() | {"kNN": Fatal(k=3)}):
            table = pc.cross_validate(shop_of_a_script(), X, Y, contenders, **OPTIONS)
            pd.testing.assert_frame_equal(table, expected, check_exact=True)
        series = shop(0), *days(50), candidates()
        options = {"start": 30, "refit_every": 10, "discount": 0.7}
        spread = pc.backtest(*series, **options)
    pd.testing.assert_frame_equal(spread.costs, pc.backtest(*series, **options).costs, check_exact=True)
    assert grave.exists()
