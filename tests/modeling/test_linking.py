import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.modeling.forecasting import check_against_tree
from tests.support.extensive_forms import solve_extensive_form
from tests.support.training import independent, staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
TREE = independent("need", *[[2, 7]] * 4)


def depots(spans, initial, padded=False, within=pyo.Reals):
    """Each depot is open over a span of stages. Padded, it is in every stage, and holds its initial stock if shut."""

    def rule(b, t):
        open_now = [i for i, span in enumerate(spans) if t in span]
        declared = range(len(spans)) if padded else open_now
        b.stock = pc.State(declared, initial=dict(enumerate(initial)), bounds=(1, 6), within=within)
        b.need = pc.Uncertain(default=1)
        b.buy, b.take = pc.Decision(open_now, bounds=(0, 4)), pyo.Var(open_now, bounds=(0, None))
        b.rush = pc.Decision(bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for i in declared:
            level = b.stock[i].incoming + b.buy[i] - b.take[i] if i in open_now else initial[i]
            b.rows.add(b.stock[i].outgoing == level)
        b.rows.add(sum(b.take.values()) + b.rush >= b.need)
        b.cost = pyo.Objective(expr=sum((1 + t + i) * b.buy[i] for i in open_now) + 9 * b.rush)

    return staged(rule, 5)


@pytest.mark.parametrize("seed", range(8))
def test_states_in_some_stages_equal_states_held_in_the_others(seed):
    rng = np.random.default_rng(seed)
    spans = [range(first, rng.integers(first + 2, 6)) for first in rng.integers(0, 4, rng.integers(1, 4))]
    initial = rng.integers(1, 6, len(spans)).tolist()
    optimum = solve_extensive_form(depots(spans, initial, padded=True), tree=TREE)
    assert solve_extensive_form(depots(spans, initial), tree=TREE) == pytest.approx(optimum)
    assert train(depots(spans, initial), TREE).bound == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("options", [{"binarize": {"stock": 1}}, {"solver": "appsi_highs"}], ids=["bits", "outside"])
def test_so_they_do_for_other_solvers(options):
    model = depots([range(2, 4)], [3], within=pyo.Integers if "binarize" in options else pyo.Reals)
    assert train(model, TREE, **options).bound == pytest.approx(solve_extensive_form(model, tree=TREE), rel=1e-4)


def test_a_policy_shows_and_needs_a_state_only_where_it_exists(tmp_path):
    spans = [range(2), range(1, 4)]
    trained = train(depots(spans, [2, 5]), TREE)
    trained.save(tmp_path / "depots.policy")
    policy, state, decisions = pc.Policy.load(tmp_path / "depots.policy", depots(spans, [2, 5])), None, []
    for t in range(5):
        decisions.append(policy.decide(t, y={"need": 7} if t else None, state=state))
        state = decisions[-1].state
        assert list(state) == [f"stock[{i}]" for i, span in enumerate(spans) if t in span]
    assert decisions[1].values["stock[1].incoming"] == pytest.approx(5)
    assert set(decisions[4].values) == {"rush"} and policy.decide(4, y={"need": 7}) == decisions[4]
    assert list(policy.marginal_values(2, None, {"stock[1]": 2})) == ["stock[1]"]
    with pytest.raises(pc.DataError, match=r"stage 2: state lacks 'stock\[1\]'"):
        policy.decide(2, y={"need": 7}, state={"stock[0]": 1})

    simulation = trained.simulate(None, {"need": [[7] * 4]})
    assert simulation.mean == pytest.approx(sum(decision.cost for decision in decisions))
    assert simulation.to_frame()["stock[1]"].notna().tolist() == [False, True, True, True, False]
    with pytest.raises(pc.ModelError, match="different model"):
        pc.Policy.load(tmp_path / "depots.policy", depots(spans, [2, 4]))


def test_a_state_that_is_first_chosen_needs_no_initial_value():
    def rule(b, t):
        b.need, b.rush = pc.Uncertain(default=0), pyo.Var(bounds=(0, None))
        if t != 2:
            b.booked = pc.State(bounds=(0, 10))
        booked = b.booked.incoming if t in (1, 4) else 0
        b.serve = pyo.Constraint(expr=booked + b.rush >= b.need)
        b.cost = pyo.Objective(expr=booked + 9 * b.rush)

    model = staged(rule, 5)
    assert train(model, TREE).bound == pytest.approx(2 * 7 + 2 * 9 * 4.5)
    assert solve_extensive_form(model, tree=TREE) == pytest.approx(2 * 7 + 2 * 9 * 4.5)


@pytest.mark.parametrize(
    ("span", "initial", "message"),
    [
        ([2], 1, r"stage 1: State 'stock\[0\]' is missing, though stage 2 has it"),
        ([0], 1, r"stage 1: State 'stock\[0\]' is missing, though stage 0 has it"),
        ([0, 1, 3, 4], 1, "stage 2: .* is missing, though stage 3 uses its incoming"),
        ([2, 3], None, "stage 2: .* has no initial value"),
    ],
)
def test_a_broken_link_is_refused(span, initial, message):
    with pytest.raises(pc.ModelError, match=message):
        train(depots([span], [initial]), TREE)


def test_a_state_is_not_reset_in_each_cycle_in_silence():
    cycle = pc.CovariateScenarioTree.from_transitions([{"need": [1]}] * 5, [[[1]]] * 5, repeat=True)
    with pytest.raises(pc.ModelError, match=r"stage 4: .* is missing, though stage 0 uses its incoming"):
        check_against_tree(depots([range(3)], [1]), cycle, None)


def uses_what_came(cost):
    def rule(b, t):
        b.held, b.need, b.rush = pc.State(initial=0, bounds=(0, 10)), pc.Uncertain(default=0), pyo.Var(bounds=(0, None))
        b.serve = pyo.Constraint(expr=b.held.incoming + b.rush >= b.need)
        b.cost = pyo.Objective(expr=cost(b) + 9 * b.rush)

    return staged(rule, 5)


def test_a_decision_paid_for_on_arrival_is_no_loose_state_but_a_forgotten_balance_is():
    assert train(uses_what_came(lambda b: b.held.incoming), TREE).bound == pytest.approx(4 * 7)
    with pytest.warns(pc.CovariateWarning, match="in no constraint"):
        train(uses_what_came(lambda b: 0.1 * (b.held.incoming + b.rush - b.need)), TREE)


def commit_ahead(b, t):
    """Nothing is paid for the bid itself, so only the Decision shows that it is chosen."""
    b.bid, b.offer = pc.State(initial=2, bounds=(0, 10)), pc.Decision()
    b.need, b.over, b.under = pc.Uncertain(default=2), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    b.announce = pyo.Constraint(expr=b.bid.outgoing == b.offer)
    b.miss = pyo.Constraint(expr=b.over - b.under == b.bid.incoming - b.need)
    b.cost = pyo.Objective(expr=b.over + 3 * b.under)


def wait_three_stages(b, t):
    """Goods are paid for on arrival, and do not keep."""
    b.due, b.order = pc.State(range(3), initial=0, bounds=(0, 10)), pc.Decision()
    b.need, b.rush = pc.Uncertain(default=0), pyo.Var(bounds=(0, None))
    b.advance = pyo.Constraint(
        range(3), rule=lambda b, i: b.due[i].outgoing == (b.due[i + 1].incoming if i < 2 else b.order)
    )
    b.serve = pyo.Constraint(expr=b.due[0].incoming + b.rush >= b.need)
    b.cost = pyo.Objective(expr=b.due[0].incoming + 4 * b.rush)


@pytest.mark.parametrize(
    ("rule", "costs"), [(commit_ahead, [7.5, 2.5, 2.5, 2.5, 2.5]), (wait_three_stages, [18, 18, 18, 7, 7])]
)
def test_timing_by_states_warns_of_nothing_with_or_without_an_end(rule, costs):
    """`costs` are the means by stage, and the last goes on for ever."""
    assert train(staged(rule, 5), TREE).bound == pytest.approx(sum(costs[1:]))
    cycle = pc.CovariateScenarioTree.from_transitions([{"need": [2, 7]}], [[[0.5, 0.5]]], repeat=True)
    total = np.dot(costs, [1, 0.5, 0.25, 0.125, 0.125])
    assert train(staged(rule, 1), cycle, discount=0.5).bound == pytest.approx(total, rel=2e-3)
