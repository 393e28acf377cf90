"""The sampled gap, against a dynamic programme and against an exact evaluation of the whole tree."""

import numpy as np
import pytest
from benchmarks import rare_regimes

import pyomo_covariate as pc
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.sddp.evaluation import evaluate_exactly
from pyomo_covariate.sddp.finite.upper_bound import Sampler
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.importance_sampling import resample
from pyomo_covariate.sddp.tuning import CLOSED_GAP
from tests.support.extensive_forms import solve_extensive_form
from tests.support.pinned import assert_still_drawn
from tests.support.small_models import short_inventory
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("ignore:.*even in the best units")


def drought(stages, chance, penalty):
    usual = [(1 - chance) / 2, (1 - chance) / 2, chance]
    demands = [np.array([[7], [15], [41]])] * stages
    transitions = [np.array([usual])] + [np.array([usual, usual, [0.2, 0.2, 0.6]])] * (stages - 1)
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": own} for own in demands], transitions)
    return rare_regimes.Instance(tree, demands, transitions, room=180, most=24, holding=1.0, penalty=penalty)


def test_the_dynamic_programme_agrees_with_the_extensive_form():
    instance = drought(4, 0.05, 300.0)
    assert instance.optimum() == pytest.approx(solve_extensive_form(instance.model(), tree=instance.tree))


@pytest.mark.parametrize(("chance", "penalty"), [(1e-2, 1e3), (1e-4, 1e6), (1e-7, 1e8)])
def test_the_interval_holds_the_optimum_when_a_rare_drought_lasts(chance, penalty):
    instance = drought(12, chance, penalty)
    optimum = instance.optimum()
    for seed in range(3):
        policy = train(instance.model(), instance.tree, seed=seed)
        assert policy.gap < 2e-3
        assert policy.bound * (1 - 1e-6) <= optimum <= policy.bound * (1 + policy.gap + 1e-6)


@pytest.mark.parametrize("seed", range(15, 15 + len(rare_regimes.KINDS)))
def test_a_drawn_chain_of_each_kind_is_as_near_its_optimum_as_it_claims(seed):
    """A sampled interval may just miss the optimum, so it gets the width of a closed gap to spare."""
    run = rare_regimes.run(seed, iteration_limit=60)
    assert -rare_regimes.ROUND_OFF <= run["error"] <= run["gap"] + CLOSED_GAP
    assert run["status"] != "converged" or run["error"] <= 2 * CLOSED_GAP


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "digest"), [(9, "b8578bfd7880"), (44, "d73ead8e333a")])
def test_a_bound_that_keeps_climbing_does_not_put_off_measuring(seed, digest):
    drawn = rare_regimes.draw(seed)
    assert_still_drawn(digest, drawn.demands, drawn.room, drawn.most, drawn.holding, drawn.penalty)
    assert rare_regimes.run(seed, iteration_limit=400)["error"] < 0.05


def test_steering_depends_on_neither_the_threads_nor_the_stopping_options():
    instance = drought(12, 1e-4, 1e6)
    first = train(instance.model(), instance.tree, threads=1)
    last = len(first.history)
    second = train(instance.model(), instance.tree, threads=2, stop=lambda row: row.iteration == last)
    assert first.history[["bound", "cuts"]].equals(second.history[["bound", "cuts"]])


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=5)])
def test_the_sampled_cost_of_an_unfinished_policy_is_that_of_the_whole_tree(weights):
    model, tree, _, _ = short_inventory(stages=5, paths=9, weights=weights)
    approximation = train(model, tree, iteration_limit=2)._rule.approximation
    with Workers() as workers:
        graph = Graph(approximation, None, workers)
        starts = graph.decide(0, graph.targets.nodes, graph.initial_states(len(graph.targets.nodes)), warm=False)
        bound = graph.targets.shares @ starts.value
        exact, sampler = evaluate_exactly(graph, bound, approximation.stages), Sampler(graph)
        found = [sampler.evaluate(graph.targets, 32, bound, np.random.default_rng(seed)) for seed in range(100)]
    assert np.mean([each.excess for each in found]) == pytest.approx(exact.excess, rel=0.05)
    assert np.mean([each.size for each in found]) == pytest.approx(exact.size, rel=0.02)
    assert sum(each.upper >= exact.upper for each in found) >= 95


def test_thinning_keeps_every_weight_on_average():
    rng, priority, total = np.random.default_rng(0), np.array([50.0, 1, 2, 9, 1, 3, 2, 1]), np.zeros(8)
    for _ in range(4000):
        kept, _, factors = resample(priority, 4, rng)
        total[kept] += factors
    assert total / 4000 == pytest.approx(1, abs=0.1)
