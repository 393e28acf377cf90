"""Writing StochOptFormat: the weighted problem that SDDP would train on."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem, read_start
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.errors import ModelError
from pyomo_covariate.files.atomic import check_writable, read_path
from pyomo_covariate.interchange.documents import encoded, in_file, require_within, save
from pyomo_covariate.interchange.layers import SUM_TOLERANCE
from pyomo_covariate.interchange.mathopt_writing import StageWriter
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.compile.checked import require_defaults
from pyomo_covariate.modeling.forecasting import check_against_tree
from pyomo_covariate.sddp.forecast_states import ForecastStates
from pyomo_covariate.tree import CovariateScenarioTree, discount_of
from pyomo_covariate.weights.rows import distinct_rows


def write_stochoptformat(
    path: str | os.PathLike[str],
    model: Any,
    tree: CovariateScenarioTree,
    x0: Any = None,
    *,
    discount: float | Sequence[float] | None = None,
) -> None:
    """Write the weighted problem as StochOptFormat 1.0, for SDDP.jl and others.

    Its optimum is that of `covariate.sddp` with the same arguments. It holds the samples and their weights but no
    covariates, so do not use it to keep a policy: `Policy.save` does that. A forecast becomes extra states.

    Args:
        path: The file, which is replaced in one step. It is gzipped if its name ends in `.gz`.
        model: A model with a `Stage`. It is not changed.
        tree: A fitted tree or a known chain, finite or repeating.
        x0: The covariates at stage 0. Without them, the root leads to every start in the data.
        discount: The weight of the next stage: one number, or a list with one for each transition.

    Raises:
        ModelError: If the model is nonlinear, or an uncertain value multiplies a quadratic term.
        DataError: If the tree does not suit the model, or the file cannot be written.
    """
    file = read_path(path)
    check_writable(file)
    checked, chain = check_against_tree(model, tree, x0)
    if chain.repeat_from:
        raise ModelError("stages that are passed once before a cycle cannot be written as StochOptFormat")
    start = read_start(chain, x0)
    if start is not None:
        require_defaults(checked)
    program = compile_checked(checked, True, ())
    for stage in program.stages:
        if stage.nonlinear:
            raise ModelError(
                f"{stage.label}: '{stage.nonlinear[0]}' is nonlinear; only linear constraints and linear or quadratic "
                "objectives can be written as StochOptFormat"
            )
    discounts = read_discounts(discount_of(tree, discount), len(chain.outcomes), chain.repeats)
    problem = Problem(program, chain)
    with in_file(f"{file} was not written"):
        content = encoded(_document(problem, start, discounts))
    save(file, content)


def _document(problem: Problem, start: FloatArray | None, discounts: Sequence[float]) -> dict[str, Any]:
    following = ForecastStates(problem)
    program, layers = following.program, layers_of(problem, following, start)
    of_stage = {layer.stage: layer for layer in layers}  # where stage 0 has two, edges lead to the second
    nodes: dict[str, dict[str, Any]] = {}
    subproblems, edges = {}, 0
    for layer in layers:
        writer = StageWriter(program.stages[layer.stage], layer.data)
        subproblems[layer.name] = writer.subproblem(program.state_names, program.sign)
        for node in layer.nodes:
            realizations = [{"probability": p, "support": writer.support(i)} for i, p in node.realizations.items()]
            nodes[node.name] = {"subproblem": layer.name, "realizations": realizations}
            if node.row is not None:
                after = of_stage[problem.order.after(layer.stage)]
                nodes[node.name]["successors"] = successors = after.reached_by(node.row, discounts[layer.stage])
                edges += len(successors)
                require_within("JSON values", edges)
    initial = dict(zip(program.state_names, program.initial.tolist(), strict=True))
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": initial, "successors": layers[0].reached_from_root()},
        "nodes": nodes,
        "subproblems": subproblems,
    }


class Group(NamedTuple):
    name: str
    realizations: dict[int, float]  # the probability of each, by its row in the layer's data
    row: int | None  # of the transitions that leave it


class Layer:
    """The nodes that share a subproblem. A sample that nothing leads to is left out."""

    def __init__(
        self, name: str, stage: int, data: FloatArray, arriving: csr_array, leaving: Transitions | None
    ) -> None:
        """`arriving` has each row of probabilities that leads to the samples. The root's, if any, is the last."""
        self.name, self.stage = name, stage
        columns = arriving.tocsc().sorted_indices()
        weights = columns.sum(axis=0)
        kept = np.flatnonzero(weights)
        self.data, data_row = distinct_rows(data[kept])

        # Samples share a node if they have the same future, and all parents weigh them in the same proportions.
        groups: dict[tuple[int | None, bytes, bytes], list[int]] = {}
        for place, sample in enumerate(kept):
            span = slice(columns.indptr[sample], columns.indptr[sample + 1])
            proportions = np.log(columns.data[span] / weights[sample]).round(11) + 0.0
            row = None if leaving is None else int(leaving.row_of[sample])
            groups.setdefault((row, columns.indices[span].tobytes(), proportions.tobytes()), []).append(place)

        self.nodes: list[Group] = []
        node_of = np.empty(len(kept), np.int64)
        for (row, _, _), places in groups.items():
            node_of[places] = len(self.nodes)
            rows, position = np.unique(data_row[places], return_inverse=True)
            shares = np.bincount(position, weights[kept[places]])
            realizations = dict(zip(rows.tolist(), (shares / shares.sum()).tolist(), strict=True))
            label = name if len(groups) == 1 else f"{name}, sample {kept[places[0]]}"
            self.nodes.append(Group(label, realizations, row))
        membership = csr_array((np.ones(len(kept)), (kept, node_of)), shape=(len(data), len(groups)))
        self._reached = csr_array(arriving @ membership).sorted_indices()

    def reached_by(self, row: int, discount: float) -> dict[str, float]:
        span = slice(self._reached.indptr[row], self._reached.indptr[row + 1])
        if 1 - 2 * SUM_TOLERANCE < discount < 1:
            discount -= 4e-15  # more digits, or a third of 0.9999999 would be read as a rounded third of 1
        shares = discount * self._reached.data[span] / self._reached.data[span].sum()
        return {self.nodes[node].name: p for node, p in zip(self._reached.indices[span], shares.tolist(), strict=True)}

    def reached_from_root(self) -> dict[str, float]:
        return self.reached_by(self._reached.shape[0] - 1, 1.0)


def layers_of(problem: Problem, following: ForecastStates, start: FloatArray | None) -> list[Layer]:
    """The root leads to the first."""
    chain, order = problem.chain, problem.order
    first = problem.first_transitions(start)
    count = len(first.row_of)
    shares = np.ones(count) if start is not None or chain.first_shares is None else chain.first_shares
    root = csr_array(shares[None])
    leaving = {t: chain.transitions(t) if t else first for t in order.leading}
    layers = []
    # A start knows its values, while the same sample in a later cycle moves with the forecast that it receives.
    has_own_starts = not chain.repeats or bool(chain.motions)
    if has_own_starts:
        data = following.data_at(0, problem.first_y(start, count), first.forecasts)
        layers.append(Layer("start" if chain.repeats else "stage 0", 0, data, root, first))
    for t in sorted(order.following):
        arriving = leaving[order.before(t)].rows
        if t == 0 and not has_own_starts:
            arriving = csr_array(vstack([arriving, root]))
        layers.append(Layer(f"stage {t}", t, following.data[t], arriving, leaving.get(t)))
    return layers
