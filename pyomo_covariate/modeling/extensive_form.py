"""The whole scenario tree as one Pyomo model.

It is the independent check of SDDP, so its numbers come from the user's own expressions and never from the arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, RangeSet, Var, maximize, minimize, quicksum, value
from pyomo.core.base.set import Any as AnyIndex

from pyomo_covariate.chains.expansion import expand_from
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.compile.checked import CheckedModel, collector_paused, require_defaults
from pyomo_covariate.modeling.copying import StageCopy, claim, split_model
from pyomo_covariate.modeling.forecasting import check_against_tree
from pyomo_covariate.modeling.pyomo_internals import attach
from pyomo_covariate.risk import CVaR, Expectation, RiskMeasure, WorstCase, measures_by_stage
from pyomo_covariate.tree import discount_of

Terms = list[tuple[float, Any]]  # a weighted sum, kept flat so that a long horizon makes no deep expression


def build_extensive_form(model: Any, tree: Any, x0: Any, max_nodes: float, risk: Any, discount: Any = None) -> Any:
    checked, chain = check_against_tree(model, tree, x0)
    measures = measures_by_stage(risk, len(chain.outcomes))
    for measure in measures:
        if not isinstance(measure, (Expectation, CVaR, WorstCase)):
            raise ModelError(
                f"the extensive form takes only Expectation, CVaR and WorstCase; for {measure!r}, use covariate.sddp"
            )
    graph = expand_from(chain, x0, max_nodes)
    discounts = read_discounts(discount_of(tree, discount), len(chain.outcomes), repeats=False)
    if x0 is not None:
        require_defaults(checked)
    with collector_paused():
        form, nodes = _copy_stages(model, checked, graph)
        _link_states(form, nodes, graph)
        _add_averages(form, nodes, checked, graph)
        _add_objective(form, nodes, checked.layout.sign, measures, discounts, graph)
    return form


def _copy_stages(model: Any, checked: CheckedModel, graph: Any) -> tuple[Any, list[StageCopy]]:
    form, copiers = split_model(model, checked.has_first_data)
    container = claim(form, "node", Block(RangeSet(0, len(graph) - 1), dense=False))
    nodes = []
    for number, place in graph.nodes(data=True):
        node = copiers[place["stage"]].copy()
        attach(node.block, container, number)
        data = checked.stages[place["stage"]].data
        if "outcome" in place:
            node.fill(data.sizes, np.concatenate([np.zeros(0), *(place["outcome"][name] for name in data.sizes)]))
        elif data.sizes:  # a stage of a known chain may have Markov states and no data
            node.fill(data.sizes, data.default if place["sample"] is None else data.samples[place["sample"]])
        nodes.append(node)
    return form, nodes


def _link_states(form: Any, nodes: list[StageCopy], graph: Any) -> None:
    link = claim(form, "state_link", Constraint(AnyIndex))
    before = {child: nodes[parent].states for parent, child in graph.edges}
    for number, node in enumerate(nodes):
        for name, state in node.states.items():
            if name in before.get(number, ()):
                link[number, name] = state.incoming == before[number][name].outgoing
            elif state.initial is not None:
                link[number, name] = state.incoming == value(state.initial)


def _add_averages(form: Any, nodes: list[StageCopy], checked: CheckedModel, graph: Any) -> None:
    excesses: dict[str, Terms] = {}
    for number, place in graph.nodes(data=True):
        for name in checked.layout.stages[place["stage"]].averages:
            limit = nodes[number].constraints[name]
            limit.deactivate()
            excesses.setdefault(name, []).append((place["probability"], limit.expr.arg(0) - limit.expr.arg(1)))
    if excesses:
        claim(form, "on_average", Constraint(list(excesses), rule=lambda _, name: (None, _total(excesses[name]), 0)))


def _add_objective(
    form: Any,
    nodes: list[StageCopy],
    sign: float,
    measures: Sequence[RiskMeasure],
    discounts: Sequence[float],
    graph: Any,
) -> None:
    is_neutral = all(isinstance(measure, Expectation) for measure in measures)
    risk = None if is_neutral else claim(form, "risk", _risk_block())
    subtrees: dict[int, Terms] = {}  # each finished node's own objective, plus what follows it
    for number in reversed(range(len(nodes))):
        terms: Terms = [(1.0, objective.expr) for objective in nodes[number].objectives.values()]
        children = {child: (edge["weight"], subtrees.pop(child)) for child, edge in graph[number].items()}
        if children:
            t = graph.nodes[number]["stage"]
            terms += _times(discounts[t], _weigh(risk, number, children, measures[t], sign))
        subtrees[number] = terms
    roots = [term for root, own in subtrees.items() for term in _times(graph.nodes[root]["probability"], own)]
    claim(form, "objective", Objective(expr=_total(roots), sense=minimize if sign > 0 else maximize))


def _risk_block() -> Any:
    risk = Block(concrete=True)
    risk.threshold = Var(AnyIndex, dense=False)  # by parent: the value at risk, or the worst child's value
    risk.excess = Var(AnyIndex, dense=False, bounds=(0, None))  # by child: how much worse than that it is
    risk.tail = Constraint(AnyIndex)
    return risk


def _weigh(
    risk: Any, parent: int, children: dict[int, tuple[float, Terms]], measure: RiskMeasure, sign: float
) -> Terms:
    """The measure of the children's values. CVaR is min over threshold of threshold + mean excess / tail."""
    share = measure.weight if isinstance(measure, CVaR) else float(isinstance(measure, WorstCase))
    terms = [
        ((1 - share) * weight * factor, expression)
        for weight, subtree in children.values()
        for factor, expression in subtree
        if share < 1
    ]
    if share > 0:
        threshold = risk.threshold[parent]
        terms.append((share, threshold))
        for child, (weight, subtree) in children.items():
            excess = 0.0
            if isinstance(measure, CVaR):
                excess = risk.excess[child]
                terms.append((sign * share * weight / measure.tail, excess))
            risk.tail[child] = sign * (_total(subtree) - threshold) <= excess
    return terms


def _times(weight: float, terms: Terms) -> Terms:
    return terms if weight == 1 else [(weight * factor, expression) for factor, expression in terms]


def _total(terms: Terms) -> Any:
    return quicksum(factor * expression for factor, expression in terms)
