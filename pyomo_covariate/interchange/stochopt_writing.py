"""Writing StochOptFormat: the weighted problem that SDDP would train on."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.discounts import read_discounts
from pyomo_covariate.core.matched_problem import Problem, read_start
from pyomo_covariate.errors import ModelError
from pyomo_covariate.files.atomic import check_writable, read_path
from pyomo_covariate.interchange.documents import encoded, in_file, save
from pyomo_covariate.interchange.grouping import layers_of
from pyomo_covariate.interchange.limits import require_within
from pyomo_covariate.interchange.mathopt_writing import StageWriter
from pyomo_covariate.modeling.checked import require_defaults
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.forecasting import check_against_tree
from pyomo_covariate.sddp.following import Following
from pyomo_covariate.tree import CovariateScenarioTree, discount_of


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
    following = Following(problem)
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
