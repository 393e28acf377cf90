"""A rule under `OnAverage` limits as JSON and plain arrays. The names here are part of the file format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.checks import require
from pyomo_covariate.core.decision_rule import DecisionRule
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.priced_rule import Part, PricedRule, priced
from pyomo_covariate.files.container import Arrays, part_of, prefixed
from pyomo_covariate.files.fields import dump_report, entry, load_array, load_finite, load_report

Dumped = tuple[dict[str, Any], dict[str, np.ndarray]]


def with_rules(rule: PricedRule, rule_of: Callable[[Part], Any]) -> PricedRule:
    return replace(rule, parts=[part._replace(rule=rule_of(part)) for part in rule.parts])


def dump_rule(rule: PricedRule, dump_part: Callable[[Any], Dumped]) -> Dumped:
    parts, arrays = [], {"prices": rule.prices, "excesses": rule.excesses}
    for i, part in enumerate(rule.parts):
        saved: dict[str, Any] = {"share": float(part.share)}
        for name, (saved[name], own) in {"rule": dump_part(part.rule), "report": dump_report(part.report)}.items():
            arrays |= prefixed(f"{i}/{name}", own)
        parts.append(saved)
        arrays[f"{i}/prices"] = part.prices
    return {"limits": list(rule.problem.program.limit_names), "parts": parts, "picks_one": rule.picks_one}, arrays


def load_rule(
    problem: Problem, meta: Any, arrays: Arrays, load_part: Callable[[Problem, Any, Arrays], DecisionRule]
) -> PricedRule:
    names, parts = problem.program.limit_names, []
    require(entry(meta, "limits", list) == list(names), "the prices are for other limits")

    def by_limit(key: str) -> np.ndarray:
        return load_array(arrays, key, float, (len(names),))

    for i, saved in enumerate(entry(meta, "parts", list)):
        prices, share = by_limit(f"{i}/prices"), load_finite(saved, "share")
        rule = load_part(priced(problem, prices), entry(saved, "rule", dict), part_of(arrays, f"{i}/rule"))
        parts.append(
            Part(prices, rule, load_report(entry(saved, "report", dict), part_of(arrays, f"{i}/report")), share)
        )
    shares = np.array([part.share for part in parts])
    require((shares > 0).all() and np.isclose(shares.sum(), 1), "the shares of the blend do not add up to 1")
    return PricedRule(problem, parts, by_limit("prices"), by_limit("excesses"), entry(meta, "picks_one", bool))
