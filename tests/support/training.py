"""Short names for making a model and training it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from pyomo_covariate.sddp import tuning


def train(model, tree, **options):
    return pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree, **options)


def staged(rule, stages):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(stages), rule=rule)
    return m


def independent(name, *outcomes):
    """A known chain in which each stage's outcomes are equally likely."""
    sizes = [1, *map(len, outcomes)]
    transitions = [np.full(shape, 1 / shape[1]) for shape in pairwise(sizes)]
    return pc.CovariateScenarioTree.from_transitions([{name: values} for values in outcomes], transitions)


def tune(monkeypatch, **changes):
    for preset in ("CHEAP_SOLVES", "DEAR_SOLVES"):
        monkeypatch.setattr(tuning, preset, replace(getattr(tuning, preset), **changes))
