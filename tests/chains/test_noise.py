import numpy as np
import pytest

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.stages import shop
from tests.support.training import staged, train

known = pc.CovariateScenarioTree.from_transitions
STATES = [{"level": [10, 20, 30]}] * 2
MOVES = [[[0.5, 0.3, 0.2]], [[0.8, 0.2, 0], [0.8, 0.2, 0], [0, 0.1, 0.9]]]
SHOCKS = [{"shock": [-2, 0, 5]}] * 2


def market(b, t):
    shop(b, t)
    b.level, b.shock = pc.Uncertain(default=0), pc.Uncertain(default=0)
    b.serve.set_value(b.stock.incoming + b.rush >= b.level + b.shock)
    b.balance.set_value(b.stock.outgoing == b.stock.incoming + b.rush - b.level - b.shock + b.buy)
    b.del_component(b.demand)


@pytest.mark.parametrize("seed", range(6))
def test_noise_equals_listing_each_pair(seed):
    rng, has_first = np.random.default_rng(seed), bool(seed % 2)
    states, moves, noise, pairs, pair_moves, before = [], [], [], [], [], [0]
    for count in rng.integers(1, 4, 3):
        levels, rows = rng.integers(5, 30, count), rng.dirichlet(np.ones(count), max(before) + 1)
        own = [({"shock": rng.normal(size=size)}, rng.dirichlet(np.ones(size))) for size in rng.integers(1, 3, count)]
        is_shared = rng.random() < 0.5
        own = own[:1] * count if is_shared else own
        listed = [(i, v, p) for i, (table, ps) in enumerate(own) for v, p in zip(table["shock"], ps, strict=True)]
        states.append({"level": levels})
        moves.append(rows)
        noise.append(own[0] if is_shared else own)
        pairs.append({"level": [levels[i] for i, _, _ in listed], "shock": [v for _, v, _ in listed]})
        pair_moves.append([[rows[j, i] * p for i, _, p in listed] for j in before])
        before = [i for i, _, _ in listed]
    model = staged(market, 4 - has_first)
    expected = solve_extensive_form(model, tree=known(pairs, pair_moves, first_stage=has_first))
    tree = known(states, moves, first_stage=has_first, noise=noise)
    assert solve_extensive_form(model, tree=tree) == pytest.approx(expected)


def test_x_is_the_markov_state_and_y_tells_it_whatever_the_noise(tmp_path):
    model, tree = staged(market, 3), known(STATES, MOVES, noise=SHOCKS)
    assert tree.weights(1, 2) @ tree.outcomes(1, 2)["level"] == pytest.approx(29)
    assert tree.weights(1, 2) @ tree.outcomes(1, 2)["shock"] == pytest.approx(1)
    with pytest.raises(pc.DataError, match="from 0 to 2"):
        tree.weights(1, 3)
    trained = train(model, tree)
    assert trained.bound == pytest.approx(solve_extensive_form(model, tree=tree))
    trained.save(tmp_path / "noisy.policy")
    for policy in (trained, pc.Policy.load(tmp_path / "noisy.policy", model)):
        y, state = {"level": 30, "shock": 0.7}, {"stock": 0}
        assert policy.decide(1, y=y, state=state) == policy.decide(1, 2, y, state) != policy.decide(1, 0, y, state)
        with pytest.raises(pc.DataError, match="matches no outcome"):
            policy.decide(1, y={"level": 25, "shock": 0}, state=state)


def test_the_states_of_a_repeating_chain_start_equally_likely():
    tree = known([{"level": [1, 2]}], [[[0.9, 0.1], [0.4, 0.6]]], repeat=True, noise=[({"shock": [0, 1]}, [0.8, 0.2])])
    assert tree._chain.first_shares.tolist() == pytest.approx([0.4, 0.4, 0.1, 0.1])
    assert tree.weights(0, 1).tolist() == pytest.approx([0.32, 0.48, 0.08, 0.12])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (SHOCKS[0], "noise must be a list"),
        (SHOCKS[:1], "noise must be a list"),
        ([None, [1, 2, 3]], r"stage 2: noise\[1\] must be a dict"),
        ([None, SHOCKS], "each of the 3 Markov states"),
        ([None, [*SHOCKS, None]], r"noise\[1\]\[2\] has the names"),
        ([None, {"level": [1]}], "'level' is both"),
        ([None, {"shock": []}], "shock"),
        ([None, {"a": [1], "b": [1, 2]}], "has 2 values, but needs 1"),
        ([None, (SHOCKS[0], [0.5, 0.5])], "has 3 values, but needs 2"),
        ([None, (SHOCKS[0], [0.5, 0.2, 0.2])], "sums to 0.9"),
        ([None, {"shock": [1, np.nan]}], "NaN"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(pc.DataError, match=message):
        known(STATES, MOVES, noise=noise)
