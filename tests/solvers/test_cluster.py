"""Training and studies on clusters, also on those that go away. Each lives in this process, on the loopback address."""

import logging
import warnings
from contextlib import contextmanager

import joblib
import pandas as pd
import pytest

import pyomo_covariate as pc
from tests.studies.shop import candidates, paths, shop
from tests.support.small_models import dams, short_inventory
from tests.support.training import train

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore:cluster= did not pay", "ignore:training was unfinished")
EVENTS = {
    "nothing": lambda client: None,
    "restart": lambda client: client.restart(wait_for_workers=False),
    "shutdown": lambda client: client.shutdown(),
    "close": lambda client: client.close(),
}


@contextmanager
def local_client(**options):
    settings = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
    }
    with (
        distributed.LocalCluster(threads_per_worker=1, silence_logs=logging.CRITICAL, **settings) as cluster,
        distributed.Client(cluster, timeout=2, **options) as client,
    ):
        yield client


@pytest.mark.parametrize("event", EVENTS)
def test_training_gives_the_same_bounds_whatever_becomes_of_its_client(event):
    case, options = short_inventory(paths=12)[:2], {"solver": "highs", "iteration_limit": 3}
    with local_client(set_as_default=False) as client:

        def upset(last):
            if last.iteration == 1:
                assert client.who_has()  # the stages were sent
                EVENTS[event](client)

        spread = train(*case, cluster=client, stop=upset, **options)
    assert list(spread.history["bound"]) == list(train(*case, **options).history["bound"])
    assert len(spread.history["bound"]) > 1


@pytest.mark.parametrize("event", ["restart", "close"])
def test_a_study_ends_here_if_its_cluster_goes_away(event, monkeypatch):
    study, events = (shop(), *paths(20), candidates()), [EVENTS[event]]
    expected = pc.cross_validate(*study, cv=2)
    with local_client() as client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=1):
        monkeypatch.setattr("tqdm.tqdm.update", lambda *_: events and events.pop()(client))
        with pytest.warns(pc.CovariateWarning, match="ran in this process"):
            table = pc.cross_validate(*study, cv=2)
    pd.testing.assert_frame_equal(table, expected)


def test_a_job_s_own_error_is_not_taken_for_a_lost_cluster(recwarn):
    def stop(_):
        raise FileNotFoundError("the log")

    with local_client(), joblib.parallel_config(backend="dask"), pytest.raises(pc.CovariateError, match="the log"):
        pc.cross_validate(shop(), *paths(20), candidates(), cv=2, stop=stop)
    assert not [caught for caught in recwarn if "cluster" in str(caught.message)]


def test_a_study_trains_on_a_cluster_only_one_job_at_a_time():
    study, options = (shop(), *paths(12), candidates()), {"cv": 2, "solver": "highs", "iteration_limit": 1}
    with local_client() as client:
        with pytest.raises(pc.ModelError, match="needs n_jobs=1"):
            pc.cross_validate(*study, cluster=client, n_jobs=2, **options)
        table = pc.cross_validate(*study, cluster=client, **options)
    pd.testing.assert_frame_equal(table, pc.cross_validate(*study, **options))
    with pytest.raises(pc.ModelError, match="closed"):
        pc.cross_validate(*study, cluster=client, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
def test_a_cluster_gives_the_same_policy_with_any_workers_and_after_losing_them():
    options = {"solver": "highs", "iteration_limit": 4}

    def outcome(policy):
        return list(policy.history["bound"]), list(policy.sample(3).costs)

    expected = outcome(train(*dams(stages=3), **options))
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    local = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings)
    with local, distributed.Client(local) as client:
        with pytest.warns(pc.CovariateWarning, match="did not pay: no stage was sent"):
            train(*dams(stages=2), cluster=client)

        def lose_a_worker(last):
            if last.iteration in (1, 3):
                client.sync(local.workers[next(iter(local.workers))].close)
                local.scale(len(client.nthreads()))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert outcome(train(*dams(stages=3), cluster=client, **options)) == expected
            assert outcome(train(*dams(stages=3), cluster=client, stop=lose_a_worker, **options)) == expected
    with pytest.raises(pc.ModelError, match=r"dask\.distributed\.Client"):
        train(*dams(stages=2), cluster="tcp://somewhere")
