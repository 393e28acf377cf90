"""One contract for stopping, Ctrl-C, gaps and checkpoints, on a line of stages and on a cycle."""

import signal

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.files import checkpoint
from pyomo_covariate.sddp.partitioned.backward import BackwardStep
from tests.support.endless_shop import Shop, series
from tests.support.training import train


@pytest.fixture(params=["line", "cycle"])
def trained(request):
    """A function from a fixed cost and options to the policy and its model."""
    X, Y = series(np.random.default_rng(0), 120)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=6))
    if request.param == "line":
        tree.fit(X.reshape(20, 6)[:, :-1], {"demand": Y["demand"].reshape(20, 6)[:, 1:]})
    else:
        tree.fit_series(X, Y)

    def run(fixed=0.0, **options):
        model = Shop([2, 3, 1, 4, 2, 3] if request.param == "line" else [2], fixed=fixed).model()
        for stage in model.stage.values():
            stage.demand.set_value(0)
        return train(model, tree, discount=0.9, threads=1, **options), model

    return run


@pytest.mark.parametrize(
    "option", [{"iteration_limit": 2}, {"time_limit": 1e-9}, {"gap": 0.02}, {"stall": 2}, {"stop": lambda last: True}]
)
def test_each_option_stops_with_a_valid_bound_and_a_usable_policy(trained, option):
    best, policy = trained()[0], trained(**option)[0]
    assert best.status == "converged" and [policy.status] == list(option)
    assert policy.bound == policy.history["bound"].iloc[-1] <= best.bound * (1 + best.gap + 1e-9)
    assert policy.history["bound"].is_monotonic_increasing
    assert np.isfinite(policy.sample(5).costs).all()
    assert len(policy.history) == 1 or policy.status in ("iteration_limit", "gap", "stall")
    assert policy.status != "gap" or policy.gap <= 0.02
    assert policy.status != "iteration_limit" or policy.gap is not None


def test_the_gap_is_the_last_that_was_measured_and_the_time_is_whole(trained):
    gaps = []

    def one_after_a_measurement(last):
        gaps.append(last.gap)
        return np.isnan(last.gap) and np.isfinite(gaps).any()

    policy = trained(stop=one_after_a_measurement, iteration_limit=300)[0]
    assert policy.status == "stop" and policy.gap == [gap for gap in gaps if np.isfinite(gap)][-1]
    assert f"and {sum(policy.work[f'{part}_seconds'] for part in ('setup', 'pass', 'measuring')):.3g} s" in repr(policy)


def test_ctrl_c_keeps_the_policy_so_far_and_writes_its_checkpoint(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_PAUSE", 0)
    monkeypatch.setattr(checkpoint, "PAUSE_PER_WRITE", 0)
    path, during = tmp_path / "policy", tmp_path / "during"

    def press(last):
        if last.iteration == 3:
            during.write_bytes(path.read_bytes())
            signal.raise_signal(signal.SIGINT)

    policy, model = trained(stop=press, checkpoint=path)
    saved, earlier = pc.Policy.load(path, model), pc.Policy.load(during, model)
    assert policy.status == saved.status == "interrupted" and saved.bound == policy.bound
    assert (earlier.status, earlier.bound) == ("checkpoint", policy.history["bound"][1])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_among_cells_is_told(trained, monkeypatch):
    attempt = BackwardStep.recompute
    monkeypatch.setattr(BackwardStep, "recompute", lambda *given: signal.raise_signal(signal.SIGINT) or attempt(*given))
    assert trained(fixed=12.0)[0].status == "interrupted"


def test_ctrl_c_among_cells_stops_a_backtest(monkeypatch):
    attempt = BackwardStep.recompute
    monkeypatch.setattr(BackwardStep, "recompute", lambda *given: signal.raise_signal(signal.SIGINT) or attempt(*given))
    model, data = Shop([2], fixed=12.0).model(), series(np.random.default_rng(0), 30)
    with pytest.raises(KeyboardInterrupt):
        pc.backtest(model, *data, {"SAA": pc.SAAWeights()}, start=20, discount=0.8)
