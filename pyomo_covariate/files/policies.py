"""A policy to a file or a pickle, and back. docs/guides/saving.md describes the format."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.known import KnownChain
from pyomo_covariate.checks import require
from pyomo_covariate.core.decision_rule import DecisionRule
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.priced_rule import PricedRule, priced
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.errors import CovariateError, DataError, warn
from pyomo_covariate.files import basestock_rules, cut_rules, lookahead_rules, priced_rules
from pyomo_covariate.files.chains import dump_chain, load_chain
from pyomo_covariate.files.container import Arrays, damaged, part_of, prefixed, read_container, write_container
from pyomo_covariate.files.fields import dump_report, entry, load_array, load_report
from pyomo_covariate.files.models import compile_same_model, dump_model, load_model
from pyomo_covariate.files.user_objects import UnavailableTypeError
from pyomo_covariate.files.version_1 import fits_last_stage
from pyomo_covariate.lookahead.rule import LookaheadRule
from pyomo_covariate.modeling.layout import find_stages
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS, OutsideSolver, outside_solver

_FORMATS = {"sddp": cut_rules, "basestock": basestock_rules, "lookahead": lookahead_rules}


class PolicyWriter:
    """Holds what training does not change, since a user's own estimator is slow to store."""

    def __init__(self, problem: Problem, start: FloatArray | None) -> None:
        self._model, self._start = dump_model(problem.program), start
        self._tree = dump_chain(problem.chain)

    def write(self, path: Path, rule: DecisionRule, report: TrainingReport) -> None:
        manifest: dict[str, Any] = {"method": rule.method, "has_start": self._start is not None}
        arrays = {} if self._start is None else {"start": self._start}
        parts = {"model": self._model, "report": dump_report(report), "rule": _dump_rule(rule), "tree": self._tree}
        for part, (meta, own) in parts.items():
            manifest[part] = meta
            arrays |= prefixed(part, own)
        write_container(path, manifest, arrays)


def open_policy(path: Path, model: Any, trusted: Any) -> tuple[Path, dict[str, Any], Arrays, Any, list[str | type]]:
    """The arguments of `read_policy`, checked."""
    find_stages(model)
    trusted = list(trusted) if isinstance(trusted, Iterable) and not isinstance(trusted, str) else [trusted]
    if not all(isinstance(item, str | type) for item in trusted):
        raise DataError(f"trusted is {trusted!r:.80}; give a list of classes or names")
    return path, *read_container(path), model, trusted


def read_policy(
    path: Path, manifest: dict[str, Any], arrays: Arrays, model: Any, trusted: list[str | type]
) -> tuple[Problem, DecisionRule, TrainingReport, FloatArray | None]:
    def part(name: str) -> tuple[Any, Arrays]:
        return entry(manifest, name, dict), part_of(arrays, name)

    with blaming(path):
        method = entry(manifest, "method", str)
        require(method in _FORMATS, f"the method {method!r:.40} is unknown")
        solver = cut_rules.solver_named(entry(manifest, "rule", dict)) if method == "sddp" else None
        report, chain = load_report(*part("report")), load_chain(*part("tree"), trusted)
        saved = load_model(*part("model"), manifest["version"], chain)
        is_plain = chain.first is None and set(saved.discounts) == {1.0} and saved.end is None
        require(method != "basestock" or is_plain, "a basestock policy has a discount, an end value or data at stage 0")
        start = _load_start(arrays, chain) if entry(manifest, "has_start", bool) else None
    if solver not in BUILT_IN_SOLVERS and solver not in trusted:  # Pyomo runs any executable given as a solver's name
        raise DataError(
            f"{path} was trained with the solver {solver!r:.200}, and loading it would run that program. "
            f"If that is the solver you expect, pass trusted=[{solver!r:.200}]"
        )
    program = compile_same_model(path, model, chain, saved, solver not in BUILT_IN_SOLVERS)
    outside = outside_solver(model, solver, chain)
    with blaming(path):
        problem = Problem(program, chain)
        if isinstance(chain, KnownChain):
            widths = [step.rows.shape[1] for step in chain.steps]
            reached = [len(problem.y[problem.order.after(t)]) for t in problem.order.leading]
            require(widths == reached, "a transition leads to no outcome")
        load: Callable[..., DecisionRule] = partial(_load_rule, method, outside=outside, trusted=trusted)
        if program.limit_names:
            load = partial(priced_rules.load_rule, load_part=load)
        rule = load(problem, *part("rule"))
    if isinstance(rule, CutRule) and problem.horizon in program.unconfirmed and not fits_last_stage(rule.approximation):
        warn(
            f"{path} seems to have been trained on a different model: its cuts do not fit the costs of "
            f"{program.stages[-1].label}, so its bound and decisions may be wrong. Load it with the model as it was "
            "then, or train again with it as warm_start="
        )
    return problem, rule, report, start


def pack(problem: Problem, rule: DecisionRule) -> tuple[Any, ...]:
    """For pickles. The compiled program stands in for the model, and the solvers' working memory stays behind."""
    if isinstance(rule, PricedRule):
        return (priced_rules.with_rules(rule, lambda part: pack(priced(problem, part.prices), part.rule)),)
    outside = getattr(getattr(rule, "approximation", None), "outside", None)
    if isinstance(rule, LookaheadRule):  # its regressors and weights may be the user's own, which a pickle takes whole
        trained = rule.trained and pack(rule.trained.approximation.problem, rule.trained)
        return problem, rule.maker, trained, rule.risk, rule.time_limit
    return problem.program, problem.chain, rule.method, *_dump_rule(rule), outside


def unpack(packed: tuple[Any, ...]) -> tuple[Problem, DecisionRule]:
    if isinstance(packed[0], PricedRule):
        rule = priced_rules.with_rules(copy.deepcopy(packed[0]), lambda part: unpack(part.rule)[1])
        return rule.problem, rule
    if isinstance(packed[0], Problem):
        problem, maker = copy.deepcopy(packed[:2])
        trained: Any = packed[2] and unpack(packed[2])[1]
        return problem, LookaheadRule(problem, maker, trained, *packed[3:])
    program, chain, method, meta, arrays, outside = packed
    problem = Problem(*copy.deepcopy((program, chain)))  # joblib hands out large arrays read-only
    return problem, _load_rule(method, problem, meta, arrays, outside, ())


def _dump_rule(rule: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if isinstance(rule, PricedRule):
        return priced_rules.dump_rule(rule, _dump_rule)
    return _FORMATS[rule.method].dump_rule(rule)


def _load_rule(
    method: str,
    problem: Problem,
    meta: Any,
    arrays: Arrays,
    outside: OutsideSolver | None,
    trusted: Iterable[str | type],
) -> DecisionRule:
    if method == "lookahead":
        return lookahead_rules.load_rule(problem, meta, arrays, trusted)
    if method == "sddp":
        return cut_rules.load_rule(problem, meta, arrays, outside)
    return basestock_rules.load_rule(problem, meta, arrays)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except UnavailableTypeError as error:
        raise DataError(f"{path}: {error}") from error
    except (CovariateError, ArithmeticError) as error:
        raise damaged(path, error) from error


def _load_start(arrays: Arrays, chain: Chain) -> FloatArray:
    if chain.covariates:
        return load_array(arrays, "start", float, (1, chain.covariates[0].shape[1]))
    require(not load_array(arrays, "start", float, (1, 1)).any(), "a known chain has only one start")
    return arrays["start"]
